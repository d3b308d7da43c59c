defaults:
  - common
  - constellation: null # null takes the checkpoint's, or else 16qam
  - receiver: null # null takes the checkpoint's, or else w_maed
  - _self_

input: ??? # .npy, .npz, .mat, .h5 or SigMF
variable: null # needed only where several fit; REAL+IMAG joins two real ones
antenna_axis: null # counted from 0; needed only where the sizes do not settle it
slot_axis: null
offset: 0 # in a stream, the sample at which the first block starts

link:
  antennas: null # null takes the only length in the file that fits; among several, 128
  users: 32
  pilot_slots: null # null takes the fewest that the design allows, or those of the pilots' file
  data_slots: 128

pilots: hadamard # hadamard, dft, or a file of (users, slots) or (blocks, users, slots)
pilots_variable: null
bits: null # a file of the sent bits, (blocks, users, data slots, bits), for the BER
bits_variable: null

ckpt: null # a path or a shipped name; null takes the receiver's shipped weights
format: npz # npz, mat, mat73 or h5
