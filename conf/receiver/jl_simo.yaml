_target_: maed_unfold.JLSIMO
name: jl_simo
