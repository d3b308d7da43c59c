defaults:
  - common
  - constellation: 16qam
  - channel: rayleigh
  - jammer: barrage # sets the budget: the energy, the antennas and any peak_db
  - grid: null # an OFDM link in place of the flat one; its grid.jammer then sets the budget
  - _self_

link:
  antennas: 64
  users: 8
  pilot_slots: null # null takes the fewest that the design allows
  data_slots: 128
pilots: hadamard # hadamard, dft or random

victim: null # a receiver, as evaluate names them; null is w_maed, or g_maed on a grid
ckpt: null # or a checkpoint
decoder: false # on a 5G link, true counts the errors behind the decoder, and has no gradients
snr_db: 8 # where the harm counts
knows: layout # layout, pilots, data, channels or everything
starts: 3
steps: 60 # of each start
blocks: null # that decide among the jammers found; null takes about a million samples
gradients: null # null follows them if the receiver has any; false takes an evolution strategy
