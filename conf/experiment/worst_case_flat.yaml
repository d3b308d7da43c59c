# @package _global_
link:
  antennas: 64
  users: 8

# Each receiver is attacked afresh, and judged on other blocks.
experiment:
  name: worst_case_flat
  title: Each receiver under its own worst jammer, which has one antenna and knows the layout
  receivers: [w_maed, so_maed, maed, pos, lmmse]
  targets: [1.0e-3, 1.0e-2]
  effort: 0.5
  cases:
    - label: "{victim}, its worst jammer at {jammer.energy_db} dB"
      jammer: barrage
      jammer.energy_db: &energies [-10, 0, 10, 20, 30]
      attack: { snr_db: 10, steps: 24 }
    - { label: "barrage at {jammer.energy_db} dB", jammer: barrage, jammer.energy_db: *energies }
  panels: [{ show: snr, along: jammer.energy_db }]
  claims:
    - &cost
      says: At a BER of 1e-3, W-MAED's worst jammer costs it at most 1.5 dB more than a barrage
      measure: gap
      of: w_maed
      against: { jammer: barrage }
      where: { victim: W-MAED }
      target: 1.0e-3
      at_most: 1.5
    - { <<: *cost, says: "So it does at 1e-2, above the floor of a jammer in one slot", target: 1.0e-2 }
