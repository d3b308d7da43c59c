_target_: maed_unfold.POS
name: pos
