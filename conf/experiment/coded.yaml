# @package _global_
defaults:
  - override /constellation: 16qam

code_rate: 0.75

experiment:
  name: coded
  title: A 5G LDPC code of rate ${code_rate}
  receivers: [w_maed, so_maed, lmmse, genie_pos]
  snr_db: { qpsk: "-2:1:8", 16qam: "5:1:15", 64qam: "10:1:20" }
  effort: 0.4
  end_below: 5e-3
  cases:
    - { jammer: barrage, jammer.energy_db: 30 }
  claims:
    - says: After decoding too, SO-MAED and W-MAED beat geniePOS
      measure: gap
      of: genie_pos
      against: { receiver: [so_maed, w_maed] }
      at_least: 0
    - says: The code alone does not save LMMSE
      measure: rate
      of: lmmse
      snr_db: { qpsk: 8, 16qam: 15, 64qam: 20 }
      at_least: 0.1
