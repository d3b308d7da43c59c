# @package _global_
# Correlated channels take more layers to converge. Shorter epochs make up for their cost.
receiver:
  layers: 30

data:
  blocks_per_epoch: 100
