_target_: maed_unfold.Rayleigh
name: rayleigh
