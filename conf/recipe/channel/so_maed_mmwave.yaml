# @package _global_
# Correlated channels take more layers to converge. Shorter epochs make up for their cost.
receiver:
  layers: 30

# Here training gains most in the waterfall, so the floor gets less of the say.
loss:
  floor: 1.0e-3

schedule:
  final_learning_rate: 2.0e-3

data:
  blocks_per_epoch: 100
  validation_blocks: 80
  scenarios:
    - jammers: [pilot]
      powers_db: [-inf, 0, 10, 20, 40, 80]
      snr_offset_db: [-2, 8]
    - jammers: [none]
      snr_offset_db: [8, 28]
