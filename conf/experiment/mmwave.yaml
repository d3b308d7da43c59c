# @package _global_
defaults:
  - override /constellation: qpsk
  - override /channel: mmwave

experiment:
  name: mmwave
  title: Ray-traced mmWave channels
  receivers:
    - so_maed
    - name: so_maed
      id: rayleigh_weights
      ckpt: so-maed-${constellation.name}
      label: SO-MAED (Rayleigh weights)
    - maed
    - lmmse
    - genie_pos
    - jl_simo
  snr_db: { qpsk: ["0:1:10", 12, 14], 16qam: ["6:1:18", 20, 22] }
  cases:
    - { jammer: [barrage, pilot, data, sparse], jammer.energy_db: 30 }
  claims:
    - says: SO-MAED beats MAED
      measure: gap
      of: maed
      against: so_maed
      at_least: 0
    - says: MAED beats geniePOS
      measure: gap
      of: genie_pos
      against: maed
      at_least: 0
    - says: SO-MAED gains near 6 dB over geniePOS (in the paper's scene, which is not public)
      measure: gap
      of: genie_pos
      against: so_maed
      at_least: 5
      at_most: 7
    - says: MAED gains near 4 dB over geniePOS (in the same scene)
      measure: gap
      of: genie_pos
      against: maed
      at_least: 3
      at_most: 5
    - says: The retrained weights beat the Rayleigh ones (our claim, not the paper's)
      measure: gap
      of: rayleigh_weights
      against: so_maed
      at_least: 0
