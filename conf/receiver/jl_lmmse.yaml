_target_: maed_unfold.JLLMMSE
name: jl_lmmse
