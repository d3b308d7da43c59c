_target_: maed_unfold.WMAED
name: w_maed
layers: 12
