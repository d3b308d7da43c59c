# @package _global_
# The link on which NVIDIA publishes its neural receiver (NVlabs/neural_rx, nrx_large.cfg).
# Its Eb/N0 counts the energy of pilots and prefixes, and is this SNR less 2.315 dB.
defaults:
  - override /grid: conformance

experiment:
  name: neural_rx
  title: 4 antennas and 2 users on TDLB100-400 and TDLC300-100, with MCS 14 on 132 resource blocks
  receivers:
    - g_maed
    - { name: g_maed, id: one_pass, label: G-MAED without the decoder's feedback, feedback: false }
    - { name: genie_lmmse, label: genie (told every channel) }
    - ls_lmmse
  step_db: 0.5
  cases:
    - label: two users
      users: 2
      mcs: 14
      resource_blocks: 132
      transmissions: 1
      channel.model: [[TDLB100-400, TDLC300-100]]
      channel.random_speed: true
  claims:
    - says: G-MAED needs no more than the 2.27 dB of Eb/N0 that NVIDIA's large model does
      measure: snr
      of: g_maed
      at_most: 4.585
