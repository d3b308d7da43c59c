_target_: maed_unfold.SOMAED
name: so_maed
layers: 20
