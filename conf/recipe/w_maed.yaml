# @package _global_
# One weight set for every size, channel model and jammer.
defaults:
  - _self_
  - optional constellation: w_maed_${constellation}

loss:
  kind: log
  floor: 2.0e-3 # high enough that a rare stuck user outweighs the polish of error-free blocks

schedule:
  batch_sizes: [8]
  patience: null
  learning_rate: 3.0e-2
  final_learning_rate: 3.0e-4
  decay_epochs: 12

data:
  blocks_per_epoch: 1200
  validation_blocks: 200
  scenarios:
    - weight: 3 # the waterfall, which sets the gap to known-data and the scale of the LLRs
      jammers: [barrage, pilot, data, sparse]
      jammer_symbols: [gaussian, constellation]
      powers_db: [-inf, -10, 0, 10, 30, 80]
      snr_offset_db: [-2, 2]
    - weight: 3 # the jammers that hide the most
      jammers: [pilot, pilot, sparse, sparse, switching]
      jammer_antennas: [2, 4, 4]
      powers_db: [6, 15, 30, 30]
      snr_offset_db: [-1, 8]
    - weight: 1.5
      channel: mmwave
      jammers: [barrage, pilot, sparse]
      powers_db: [-inf, 10, 30, 30]
      snr_offset_db: [-1, 4]
    - weight: 1
      link: {antennas: 64, users: 16, pilot_slots: 16, data_slots: 384}
      channel: rayleigh
      jammers: [barrage, pilot, pilot]
      jammer_antennas: [1, 2]
      powers_db: [0, 30, 30]
      snr_offset_db: [0, 20]
    - weight: 1
      link: {antennas: 32, users: 8, pilot_slots: 8, data_slots: 64}
      channel: rayleigh
      jammers: [barrage, pilot, sparse]
      powers_db: [-inf, 0, 30]
      snr_offset_db: [0, 20]
    - weight: 1.5
      link: {antennas: 16, users: 4, pilot_slots: 8, data_slots: 64}
      channel: rayleigh
      jammers: [barrage, pilot, data, sparse]
      powers_db: [-inf, 0, 30]
      snr_offset_db: [0, 24]
    - weight: 0.5 # where a few pilots must outweigh many data slots
      link: {antennas: 16, users: 4, pilot_slots: 8, data_slots: 512}
      channel: rayleigh
      jammer_antennas: [1, 2]
      powers_db: [10, 30, 30]
      snr_offset_db: [0, 20]
