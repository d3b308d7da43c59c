defaults:
  - common
  - constellation: null # null takes the checkpoint's or the frame file's, or else 16qam
  - receiver: null # null takes the checkpoint's, or else w_maed for flat blocks and g_maed for OFDM
  - jam: null # noise, sweep, tone or file: a jammer to add to raw samples
  - _self_

input: ??? # a file, or one for each antenna as a pattern or a list

# What the users send. With neither of these two, the recording holds flat blocks.
waveform: null # a frame file, for OFDM frames as raw samples or as grids
nr: null # for 5G slots as raw samples or as grids: a grants file, srsRAN's log or Aerial's fapi table

# Flat blocks.
link:
  antennas: null # null takes the only length in the file that fits; among several, 128
  users: 32
  pilot_slots: null # null takes the fewest that the design allows, or those of the pilots' file
  data_slots: 128
pilots: hadamard # hadamard, dft, or a file of (users, slots) or (blocks, users, slots)
offset: 0 # in a stream, the sample at which the first block starts

bits: null # a file of the sent bits, for the BER; null takes those of the frame file, if any

# Needed only where a file leaves them open. A message then says so.
variable: null # REAL+IMAG joins two real ones
pilots_variable: null
bits_variable: null
antenna_axis: null # counted from 0
slot_axis: null
iq_axis: null # the axis of a real array along which I and Q alternate
sample_type: null # of a raw file: fc32, sc16, cs8, cu8, ...
channels: null # the antennas interleaved in one raw file
sample_rate_hz: null # of raw samples, which are resampled if the frames have another
centre_offset_hz: null # how far the carrier lies above the radio's tuning

array: null # for the interferer's direction: the antennas' spacing or places, in wavelengths
cleaned: false # true also stores the grids with the interferer removed

ckpt: null # a path or a shipped name; null takes the receiver's shipped weights
format: npz # npz, mat, mat73 or h5
processes: 1
