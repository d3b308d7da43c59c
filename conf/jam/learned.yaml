# The jammer.json of an attack on this grid. It sends its frames back to back, through the taps.
defaults:
  - file
  - _self_

name: learned
