# @package _global_
# Adversarial training of the shipped SO-MAED: before each epoch, a fresh attack joins the jammers.
weights: so-maed-${constellation.name}

callbacks:
  adversary:
    _target_: maed_unfold.Adversary
    energies_db: [10, 5, 15]
    share: 0.4
    starts: 2
    steps: 20

loss:
  kind: log
  floor: 2.0e-2

schedule:
  batch_sizes: [8]
  patience: null
  learning_rate: 3.0e-2
  final_learning_rate: 1.0e-3
  decay_epochs: 8

data:
  blocks_per_epoch: 960
  scenarios:
    # The attacks go to the first link. SO-MAED is easier to fool with fewer antennas and pilots.
    - link: { antennas: 64, users: 16 }
      powers_db: [0, 10, 20, 40]
      snr_offset_db: [0, 6]
    - jammers: [pilot, barrage]
      powers_db: [-inf, 0, 10, 20, 40, 80]
      snr_offset_db: [-1, 5]
      weight: 4
    - jammers: [none]
      snr_offset_db: [18, 32]
