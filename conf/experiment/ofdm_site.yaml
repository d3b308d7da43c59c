# @package _global_
# The links of recipe=site, on their evaluation channels. Run it with and without that run's ckpt=.
defaults:
  - override /grid: reference

experiment:
  name: ofdm_site
  title: Narrow grants at one site, under a data jammer
  receivers: [g_maed, genie_lmmse]
  reference: genie_lmmse
  effort: 3
  cases:
    - label: "{resource_blocks} resource blocks"
      antennas: 8
      users: 2
      resource_blocks: [1, 2, 4]
      channel: cdl
      jammer: data
  claims:
    - says: G-MAED is within 3 dB of the genie
      measure: gap
      of: g_maed
      against: genie_lmmse
      at_most: 3
