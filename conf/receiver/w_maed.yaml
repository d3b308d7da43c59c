_target_: maed_unfold.WMAED
name: w_maed
layers: null # null takes 10, or 16 for 64-QAM
directions: 4 # the most jammer directions that it suppresses
restarts: 12 # further tries for a jammed block that fits badly
beamspace: true # denoises the channel estimate where it is sparse
