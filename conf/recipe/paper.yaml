# @package _global_
# SO-MAED as the paper trains it: Adam's default rate, no clipping, and no extra blocks for the floor.
loss:
  floor: 1.0e-3

schedule:
  learning_rate: 1.0e-3
  final_learning_rate: 1.0e-3
  clip_norm: inf

data:
  scenarios:
    - jammers: [pilot]
      powers_db: [-inf, 0, 10, 20, 40, 80]
      snr_offset_db: [-2, 8]
