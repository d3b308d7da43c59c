# @package _global_
# Adversarial training of the shipped W-MAED, beside its own recipe's links.
defaults:
  - w_maed
  - _self_

weights: w-maed-${constellation.name}

callbacks:
  adversary:
    _target_: maed_unfold.Adversary
    energies_db: [30, 10, 20]
    share: 0.3
    starts: 2
    steps: 20

schedule:
  learning_rate: 5.0e-3
  decay_epochs: 3
