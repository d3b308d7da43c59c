# @package _global_
# Correlated channels take more layers to converge.
receiver:
  layers: 30
