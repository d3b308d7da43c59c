# @package _global_
# Tunes the shipped G-MAED to one site's channels, on the narrow grants that gain most from a prior.
# Put your own channels in the place of this one. It needs the sionna extra.
weights: g-maed

loss:
  kind: layers
  floor: 5.0e-2

schedule:
  batch_sizes: 2
  patience: null
  learning_rate: 1.5e-2
  final_learning_rate: 1.0e-3
  decay_epochs: 2
  clip_norm: 0.3

data:
  blocks_per_epoch: 240
  validation_blocks: 24
  scenarios:
    - &site
      grid: reference
      antennas: 8
      users: 2
      resource_blocks: 1
      channel: cdl
      jammer: data
      snr_db: [0, 6]
    - { <<: *site, resource_blocks: 2 }
    - { <<: *site, resource_blocks: 4, snr_db: [-1, 4] }
