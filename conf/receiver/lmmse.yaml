_target_: maed_unfold.LMMSE
name: lmmse
