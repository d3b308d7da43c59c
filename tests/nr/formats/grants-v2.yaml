format_version: 2
carrier:
  subcarrier_spacing: 30
  n_size_grid: 24
  dc_position: 144
slots:
  - grants:
      - n_rnti: 0x4601
        n_size_bwp: 6
        harq_process: 2
        station_crc: false
        dmrs: {symbols: [2, 7, 11]}
        tb: {modulation: 16qam, code_rate: 0.54, overhead: 6, lbrm_size: 20000}
        uci: {ack: 2, csi1: 7, betas: [5, 6.25, 6.25], alpha: 0.8}
        ptrs: {time_density: 2}
      - n_rnti: 0x4602
        n_start_bwp: 8
        n_size_bwp: 4
        transform_precoding: true
        frequency_hopping: intra_slot
        second_hop_start: 20
        tb: {mcs_index: 1, pi2_bpsk: true}
  - grants:
      - {n_rnti: 0x4601, resource_blocks: [0, 1, 6, 7], harq_process: 2, tb: {mcs_index: 30}}
