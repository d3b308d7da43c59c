# @package _global_
# One random 5G slot for each seed, from `seed` on. max_blocks= changes how many.
experiment:
  name: ofdm_envelope
  families: { core: 600, wide: 200, clean: 800 }
  margins_db: [3, 10, 20]
  receivers:
    - g_maed
    - { name: g_maed, id: untrained, layers: 16 }
    - { name: g_maed, id: half, ckpt: g-maed, layers: 8, label: "G-MAED, 8 layers" }
    - irc_loaded
  claims:
    - &lost
      says: G-MAED loses at most 6 % of the blocks at 3 dB over the genie
      measure: lost
      of: g_maed
      margin_db: 3
      at_most: 6
    - { <<: *lost, says: It loses at most 3 % at 10 dB, margin_db: 10, at_most: 3 }
    - { <<: *lost, says: It loses at most 2.5 % at 20 dB, margin_db: 20, at_most: 2.5 }
    - &easier
      <<: *lost
      says: Without MCS 25 and 2×1, it loses at most 1.5 % at 3 dB
      group: without MCS 25 and 2×1
      at_most: 1.5
    - { <<: *easier, says: There it loses at most 0.3 % at 10 dB, margin_db: 10, at_most: 0.3 }
    - { <<: *easier, says: There it loses at most 0.2 % at 20 dB, margin_db: 20, at_most: 0.2 }
    - &excess
      says: In no group does it lose more than MMSE-IRC
      measure: excess
      of: g_maed
      against: irc_loaded
      group: each
      at_most: 0
    - { <<: *excess, says: Nor does it in the wide family, family: wide }
    - says: In no group does it lose over 2 points more at 20 dB than at 10
      measure: rise
      of: g_maed
      group: each
      at_most: 2
    - says: Training leaves at most three quarters of the lost blocks
      measure: ratio
      of: g_maed
      against: untrained
      at_most: 0.75
    - says: With half the layers it loses no more than the untrained receiver
      measure: ratio
      of: half
      against: untrained
      at_most: 1
    - says: In no group would rescaling its LLRs save over 10 % of their cross-entropy
      measure: llr_gain
      of: g_maed
      group: each
      at_most: 10
    - says: It calls under 0.5 % of the clean slots jammed
      measure: jammed
      of: g_maed
      family: clean
      at_most: 0.5
