# @package _global_
defaults:
  - override /constellation: 16qam

experiment:
  name: motivation
  title: A jammer that pauses while it is measured defeats POS
  receivers: [lmmse, pos, genie_pos, jl_lmmse]
  snr_db: { qpsk: "-2:1:16", 16qam: "4:1:22", 64qam: "10:1:28" }
  cases:
    - { jammer: barrage, jammer.energy_db: 30, jammer.pauses: [false, true] }
  claims:
    - says: geniePOS is as good as LMMSE without a jammer
      measure: gap
      of: genie_pos
      against: jl_lmmse
      at_least: -0.3
      at_most: 0.3
    - says: POS is within 2 dB of that if the jammer never pauses
      measure: gap
      of: pos
      against: jl_lmmse
      where: { jammer.pauses: false }
      at_most: 2
    - says: POS is no better than LMMSE if the jammer pauses
      measure: ratio
      of: pos
      against: lmmse
      where: { jammer.pauses: true }
      snr_db: [10, 16]
      at_least: 0.8
      at_most: 1.25
