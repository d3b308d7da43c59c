# @package _global_
defaults:
  - override /constellation: 16qam

code_rate: 0.75

experiment:
  name: coded
  title: A 5G LDPC code of rate ${code_rate}
  receivers: [w_maed, so_maed, lmmse, genie_pos]
  snr_db:
    qpsk: ["1:0.5:6", 8]
    16qam: ["7:0.5:12", 14]
    64qam: ["12:0.5:17", 19]
  effort: 0.25
  end_below: 1e-2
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
      snr_db: { qpsk: 8, 16qam: 14, 64qam: 19 }
      at_least: 0.1
