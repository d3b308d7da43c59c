# @package _global_
# The recipe of the shipped G-MAED: random 5G slots, each SNR a margin above the genie's threshold.
# It needs the sionna extra. With the decoder in the loop a slot ends once it passes, so the time
# goes to the hard ones.
loss:
  kind: layers
  floor: 5.0e-2

schedule:
  batch_sizes: 1
  patience: null
  learning_rate: 6.0e-3
  final_learning_rate: 2.0e-4
  decay_epochs: 4
  clip_norm: 0.3

data:
  blocks_per_epoch: 900
  validation_blocks: 60
  scenarios:
    - &core
      _target_: maed_unfold.link.envelope.Envelope
      most_samples: 32
      snr_db: [-1, 2]
      weight: 3
    - { <<: *core, most_samples: 64, jammed: true, least_power_db: 20, snr_db: [0, 10], weight: 4 }
    - { <<: *core, family: wide, snr_db: [0, 12], weight: 2 }
    # These run all layers, without a decoder. The last three have absolute SNRs.
    - { <<: *core, decoded: false, snr_db: [0, 10], weight: 2 }
    - { grid: dmrs, subcarriers: 24, jammer: data, snr_db: [-4, 2], weight: 1 }
    - { grid: dmrs, subcarriers: 24, constellation: 64qam, jammer: data, snr_db: [4, 12], weight: 1 }
    - grid: preamble
      antennas: 8
      streams: 2
      jammer: none
      flaws: testbed
      flaws.distortion_db: -20
      flaws.antenna_noise_db: 6
      flaws.phase_noise_deg: 2
      snr_db: [5, 25]
      weight: 1
