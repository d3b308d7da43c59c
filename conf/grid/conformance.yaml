# One user as the conformance tests of TS 38.104 have it. It needs the sionna extra.
defaults:
  - _self_
  - channel: tdl
  - jammer: none
  - flaws: none

_target_: maed_unfold.nr.reference_configs
name: conformance
antennas: 4
users: 1
layers: 1 # of each user
mcs: 16
mcs_table: 1
resource_blocks: 24
transform_precoding: false
transmissions: 4 # with more than 1, the error rate is the share of the throughput that is lost
