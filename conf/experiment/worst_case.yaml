# @package _global_
defaults:
  - override /grid: reference

# Each receiver is attacked afresh, on the training channels, and judged on the others.
experiment:
  name: worst_case
  title: Each receiver under its own worst jammer, which has one antenna and knows the layout
  receivers: [g_maed, irc_loaded]
  effort: 0.75
  cases:
    - &worst
      label: "{victim}, its worst jammer at {jammer.power_db} dB"
      jammer: barrage
      jammer.power_db: [0, 10, 30]
      receivers: g_maed
      attack: { snr_db: -3.5, starts: 2, steps: 8, blocks: 6 }
    - { <<: *worst, receivers: irc_loaded, attack: { snr_db: 0, starts: 2, steps: 24 } }
    - { label: "barrage at {jammer.power_db} dB", jammer: barrage, jammer.power_db: [0, 10, 30] }
  panels: [{ show: snr, along: jammer.power_db }]
  claims:
    - says: G-MAED's worst jammer costs it at most 1.5 dB more than a barrage of that energy
      measure: gap
      of: g_maed
      against: { jammer: barrage }
      where: { victim: G-MAED }
      at_most: 1.5
