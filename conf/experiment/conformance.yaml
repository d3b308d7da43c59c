# @package _global_
# The PUSCH requirements of TS 38.104 §8.2.1 and §8.2.2, at 10 MHz and 30 kHz.
defaults:
  - override /grid: conformance

experiment:
  name: conformance
  title: The SNR for each layer at 70 % throughput, with up to four transmissions
  receivers: [g_maed]
  cases:
    - &a
      label: "TDLB100-400, MCS 2, {antennas} antennas, jammer {jammer}"
      channel.model: TDLB100-400
      mcs: 2
      antennas: [2, 4, 8]
    - { <<: *a, antennas: [4, 8], jammer: data }
    - &b
      label: "TDLC300-100, MCS 16, {antennas} antennas, jammer {jammer}"
      channel.model: TDLC300-100
      mcs: 16
      antennas: [2, 4, 8]
    - { <<: *b, antennas: [4, 8], jammer: data }
    - &c
      label: "TDLA30-10, MCS 20, {antennas} antennas, jammer {jammer}"
      channel.model: TDLA30-10
      mcs: 20
      antennas: [2, 4, 8]
    - { <<: *c, antennas: [4, 8], jammer: data }
    - &d
      label: "TDLB100-400, MCS 2, 2 layers, {antennas} antennas, jammer {jammer}"
      channel.model: TDLB100-400
      mcs: 2
      layers: 2
      antennas: [2, 4, 8]
    - { <<: *d, antennas: [4, 8], jammer: data }
    - &e
      label: "TDLC300-100, MCS 16, 2 layers, {antennas} antennas, jammer {jammer}"
      channel.model: TDLC300-100
      mcs: 16
      layers: 2
      antennas: [2, 4, 8]
    - { <<: *e, antennas: [4, 8], jammer: data }
    - &f
      label: "TDLB100-400, MCS 2, transform precoding, {antennas} antennas, jammer {jammer}"
      channel.model: TDLB100-400
      mcs: 2
      transform_precoding: true
      antennas: [2, 4, 8]
    - { <<: *f, antennas: [4, 8], jammer: data }
  panels:
    - { show: snr }
  # Each limit is the standard's SNR, less 2 dB, and less 3.01 dB where two layers share it.
  claims:
    - says: "TDLB100-400, MCS 2, 2 antennas: 2 dB under -2.3 dB"
      <<: &needs { measure: snr, of: g_maed }
      where: { label: "TDLB100-400, MCS 2, 2 antennas, jammer none" }
      at_most: -4.3
    - says: "TDLB100-400, MCS 2, 4 antennas: 2 dB under -5.6 dB"
      <<: *needs
      where: { label: "TDLB100-400, MCS 2, 4 antennas, jammer none" }
      at_most: -7.6
    - says: "TDLB100-400, MCS 2, 8 antennas: 2 dB under -8.6 dB"
      <<: *needs
      where: { label: "TDLB100-400, MCS 2, 8 antennas, jammer none" }
      at_most: -10.6
    - says: "TDLC300-100, MCS 16, 2 antennas: 2 dB under 10.2 dB"
      <<: *needs
      where: { label: "TDLC300-100, MCS 16, 2 antennas, jammer none" }
      at_most: 8.2
    - says: "TDLC300-100, MCS 16, 4 antennas: 2 dB under 6.4 dB"
      <<: *needs
      where: { label: "TDLC300-100, MCS 16, 4 antennas, jammer none" }
      at_most: 4.4
    - says: "TDLC300-100, MCS 16, 8 antennas: 2 dB under 3.3 dB"
      <<: *needs
      where: { label: "TDLC300-100, MCS 16, 8 antennas, jammer none" }
      at_most: 1.3
    - says: "TDLA30-10, MCS 20, 2 antennas: 2 dB under 12.8 dB"
      <<: *needs
      where: { label: "TDLA30-10, MCS 20, 2 antennas, jammer none" }
      at_most: 10.8
    - says: "TDLA30-10, MCS 20, 4 antennas: 2 dB under 8.6 dB"
      <<: *needs
      where: { label: "TDLA30-10, MCS 20, 4 antennas, jammer none" }
      at_most: 6.6
    - says: "TDLA30-10, MCS 20, 8 antennas: 2 dB under 5.5 dB"
      <<: *needs
      where: { label: "TDLA30-10, MCS 20, 8 antennas, jammer none" }
      at_most: 3.5
    - says: "TDLB100-400, MCS 2, 2 layers, 2 antennas: 2 dB under 1.3 dB"
      <<: *needs
      where: { label: "TDLB100-400, MCS 2, 2 layers, 2 antennas, jammer none" }
      at_most: -3.71
    - says: "TDLB100-400, MCS 2, 2 layers, 4 antennas: 2 dB under -2.2 dB"
      <<: *needs
      where: { label: "TDLB100-400, MCS 2, 2 layers, 4 antennas, jammer none" }
      at_most: -7.21
    - says: "TDLB100-400, MCS 2, 2 layers, 8 antennas: 2 dB under -5.2 dB"
      <<: *needs
      where: { label: "TDLB100-400, MCS 2, 2 layers, 8 antennas, jammer none" }
      at_most: -10.21
    - says: "TDLC300-100, MCS 16, 2 layers, 2 antennas: 2 dB under 18.4 dB"
      <<: *needs
      where: { label: "TDLC300-100, MCS 16, 2 layers, 2 antennas, jammer none" }
      at_most: 13.39
    - says: "TDLC300-100, MCS 16, 2 layers, 4 antennas: 2 dB under 11.2 dB"
      <<: *needs
      where: { label: "TDLC300-100, MCS 16, 2 layers, 4 antennas, jammer none" }
      at_most: 6.19
    - says: "TDLC300-100, MCS 16, 2 layers, 8 antennas: 2 dB under 7.0 dB"
      <<: *needs
      where: { label: "TDLC300-100, MCS 16, 2 layers, 8 antennas, jammer none" }
      at_most: 1.99
    - says: "TDLB100-400, MCS 2, transform precoding, 2 antennas: 2 dB under -2.5 dB"
      <<: *needs
      where: { label: "TDLB100-400, MCS 2, transform precoding, 2 antennas, jammer none" }
      at_most: -4.5
    - says: "TDLB100-400, MCS 2, transform precoding, 4 antennas: 2 dB under -5.7 dB"
      <<: *needs
      where: { label: "TDLB100-400, MCS 2, transform precoding, 4 antennas, jammer none" }
      at_most: -7.7
    - says: "TDLB100-400, MCS 2, transform precoding, 8 antennas: 2 dB under -8.4 dB"
      <<: *needs
      where: { label: "TDLB100-400, MCS 2, transform precoding, 8 antennas, jammer none" }
      at_most: -10.4
