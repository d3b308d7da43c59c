# @package _global_
# Adversarial training of the shipped G-MAED, beside random uplinks.
defaults:
  - envelope
  - _self_

weights: g-maed

callbacks:
  adversary:
    _target_: maed_unfold.Adversary
    energies_db: [30, 10]
    share: 0.3
    starts: 2
    steps: 8

schedule:
  learning_rate: 1.0e-3
  decay_epochs: 2

data:
  blocks_per_epoch: 200
