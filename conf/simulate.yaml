defaults:
  - common
  - constellation: 16qam
  - channel: rayleigh
  - jammer: barrage
  - _self_

link:
  antennas: 128
  users: 32
  pilot_slots: null # null takes the fewest that the design allows
  data_slots: 128
pilots: hadamard # hadamard, dft or random

blocks: 20
snr_db: 15 # inf for no noise
format: npz # npz, mat, mat73, h5, npy or sigmf
