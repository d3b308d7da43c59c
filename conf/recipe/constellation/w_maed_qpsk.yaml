# @package _global_
# QPSK's decisions harden early, and at the usual rate the weights drift away from a good start.
schedule:
  learning_rate: 5.0e-3
  decay_epochs: 6
