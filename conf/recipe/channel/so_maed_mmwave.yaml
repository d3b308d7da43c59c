# @package _global_
# Correlated channels take more layers to converge. Shorter epochs keep the run as long.
receiver:
  layers: 30

data:
  blocks_per_epoch: 140
