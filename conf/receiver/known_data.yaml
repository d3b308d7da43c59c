_target_: maed_unfold.KnownData
name: known_data
