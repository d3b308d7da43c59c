# @package _global_
# Adversarial training of the shipped SO-MAED: before each epoch, a fresh attack joins the jammers.
weights: so-maed-${constellation.name}

callbacks:
  adversary:
    _target_: maed_unfold.Adversary
    energies_db: [10, 20, 5, 15]
    share: 0.3
    starts: 2
    steps: 20

loss:
  kind: log
  floor: 5.0e-3

schedule:
  batch_sizes: [4]
  patience: null
  learning_rate: 2.0e-2
  final_learning_rate: 1.0e-3
  decay_epochs: 8

data:
  blocks_per_epoch: 480
  scenarios:
    - jammers: [pilot, barrage]
      powers_db: [-inf, 0, 10, 20, 40, 80]
      snr_offset_db: [-1, 5]
      weight: 3
    - jammers: [none]
      snr_offset_db: [18, 32]
