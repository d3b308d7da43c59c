# @package _global_
# One weight set for every size, channel model and jammer.
loss:
  kind: log
  floor: 3.0e-4

schedule:
  batch_sizes: [4]
  patience: null
  learning_rate: 2.0e-2
  final_learning_rate: 2.0e-4
  decay_epochs: 12

data:
  blocks_per_epoch: 400
  validation_blocks: 120
  scenarios:
    - weight: 3
      jammers: [barrage, pilot, data, sparse, switching]
      jammer_antennas: [1, 1, 2, 3, 4]
      jammer_symbols: [gaussian, constellation]
      powers_db: [-inf, -10, 0, 10, 30, 80]
      snr_offset_db: [-2, 12]
    - weight: 1
      link: {antennas: 32, users: 8, pilot_slots: 16, data_slots: 64}
      channel: rayleigh
      jammers: [barrage, pilot, data, sparse]
      powers_db: [-inf, 0, 30]
      snr_offset_db: [0, 16]
