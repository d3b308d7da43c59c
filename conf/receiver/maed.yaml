_target_: maed_unfold.MAED
name: maed
layers: 20
