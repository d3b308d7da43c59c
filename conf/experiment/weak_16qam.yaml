# @package _global_
defaults:
  - override /constellation: 16qam

experiment:
  name: weak_16qam
  title: Weak jammers that send constellation symbols
  receivers: [so_maed, maed, lmmse, genie_pos, jl_simo]
  snr_db: { qpsk: "-2:1:14", 16qam: "4:1:20", 64qam: "10:1:26" }
  cases:
    - &weak
      jammer: [barrage, pilot, data, sparse]
      jammer.power_db: 0
      jammer.symbols: constellation
    - <<: *weak
      receivers: [maed, genie_pos]
      floor_snr_db: { qpsk: [], 16qam: 20, 64qam: [] }
    # MAED's waterfall under strong jammers, for comparison.
    - jammer: [barrage, pilot, data, sparse]
      jammer.energy_db: 30
      receivers: maed
      snr_db: { qpsk: "5:1:8", 16qam: "13:1:16", 64qam: "19:1:24" }
  panels:
    - { each: jammer, where: { jammer.power_db: 0 } }
  claims:
    - says: SO-MAED is within 2 dB of JL-SIMO
      measure: gap
      of: so_maed
      against: jl_simo
      where: { jammer.power_db: 0 }
      at_most: 2
    - says: MAED beats geniePOS at low SNR
      measure: ratio
      of: maed
      against: genie_pos
      where: { jammer.power_db: 0, constellation: 16qam }
      snr_db: [6, 8, 10]
      at_most: 1
    - says: MAED then levels off, and falls behind geniePOS
      measure: ratio
      of: maed
      against: genie_pos
      where: { jammer.power_db: 0, constellation: 16qam }
      snr_db: 20
      at_least: 1
    - says: MAED does worse than under strong jammers
      measure: gap
      of: maed
      against: { jammer.energy_db: 30 }
      where: { jammer.power_db: 0, constellation: 16qam }
      at_least: 0
    - says: With QPSK, MAED has no such loss
      measure: gap
      of: maed
      against: { jammer.energy_db: 30 }
      where: { jammer.power_db: 0, constellation: qpsk }
      at_most: 0.3
