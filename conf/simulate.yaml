defaults:
  - common
  - constellation: 16qam
  - channel: rayleigh
  - jammer: barrage
  - grid: null # an OFDM link in place of the flat one: preamble, dmrs, scattered, or 5G's reference
  - _self_

link:
  antennas: 128
  users: 32
  pilot_slots: null # null takes the fewest that the design allows
  data_slots: 128
pilots: hadamard # hadamard, dft or random

blocks: 20 # or frames, or slots
snr_db: 15 # inf for no noise
format: npz # npz, mat, mat73, h5, npy or sigmf; for 5G also srsran or aerial

# With grid=.
samples: null # true writes raw samples and false grids; null is true, except for 5G
gap: null # the most samples between two frames; null is a frame's length
carrier_offset: 0.05 # the station's frequency offset, in subcarrier spacings
dc_offset_db: -20 # over the weakest user's power in one element
