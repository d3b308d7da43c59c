# @package _global_
# G-MAED's recipe. All channels are the built-in multipath model's, so it needs no extra. Narrow
# grids are enough: the scalars act on tiles and elements, and not on the band as a whole.
loss:
  kind: log
  floor: 5.0e-2

schedule:
  batch_sizes: 2
  patience: null
  learning_rate: 7.0e-3
  final_learning_rate: 1.0e-3
  decay_epochs: 4
  clip_norm: 1.0

data:
  in_turn: true
  blocks_per_epoch: 96
  validation_blocks: 52
  scenarios: # most near the SNR at which a code of rate one half begins to work
    - {grid: dmrs, subcarriers: 72, jammer: none, snr_db: [-4, 0], weight: 2}
    - {grid: dmrs, subcarriers: 48, jammer: data, snr_db: [-3, 1], weight: 2}
    - {grid: dmrs, subcarriers: 72, jammer: barrage, powers_db: [10, 30, 50], snr_db: [-3, 4]}
    - {grid: dmrs, subcarriers: 48, jammer: data, constellation: 64qam, snr_db: [6, 14]}
    - {grid: dmrs, subcarriers: 48, jammer: {name: data, antennas: 2}, snr_db: [-1, 3]}
    - grid: dmrs
      subcarriers: 72
      jammer: {name: barrage, asynchronous: true}
      snr_db: [-2, 4]
    - grid: dmrs
      subcarriers: 72
      jammer: data
      channel: {max_speed: 30, delay_spread_ns: 400}
      snr_db: [-2, 2]
    - {grid: dmrs, subcarriers: 96, antennas: 4, streams: 1, jammer: data, snr_db: [3, 9]}
    - {grid: preamble, jammer: none, flaws: testbed, snr_db: [0, 10]}
    # Here wrong decisions that are too sure would stay in the jammer's fit.
    - {grid: preamble, jammer: barrage, powers_db: [15], snr_db: [15, 25]}
    - {grid: dmrs, subcarriers: 48, jammer: data, constellation: 256qam, snr_db: [18, 26]}
