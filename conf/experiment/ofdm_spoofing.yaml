# @package _global_
defaults:
  - override /grid: reference

experiment:
  name: ofdm_spoofing
  title: A jammer that sends the first user's pilots, with and without their scrambling identity
  receivers: [g_maed]
  snr_db: []
  cap_snr_db: 5
  cases:
    - label: "{jammer} at {jammer.power_db} dB"
      jammer: [spoofing, blind_spoofing]
      jammer.power_db: [0, 10, 30]
      resource_blocks: 6
      effort: 2
  claims:
    - says: G-MAED reports either as a jammer in nine slots of ten
      <<: &rate { measure: rate, of: g_maed, snr_db: 5 }
      count: jammed
      at_least: 0.9
    - says: Without the identity, the spoofer costs under 10 % of the blocks
      <<: *rate
      where: { jammer: blind_spoofing }
      at_most: 0.1
