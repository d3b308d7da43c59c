_target_: maed_unfold.WMAED
name: w_maed
layers: 10
directions: 4 # the most jammer directions that it suppresses
restarts: 12 # further tries for a jammed block that fits badly
beamspace: true # denoises the channel estimate where it is sparse
