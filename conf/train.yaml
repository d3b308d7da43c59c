# The recipe below is SO-MAED's. A receiver with a file of its name in recipe/ lays that over it.
defaults:
  - common
  - channel: rayleigh
  - receiver: so_maed
  - _self_
  - optional recipe/channel: ${receiver}_${channel}
  - optional recipe: ${receiver}
  - constellation: 16qam # last, since Hydra reads this list backwards and a recipe asks for it

weights: null # a checkpoint or a shipped name to start from; null starts untrained
resume: null # a last.ckpt to go on from
processes: 1 # on this machine; with GPUs, one for each
threads: 1 # of each process; another number may round differently

pilots: hadamard # hadamard, dft or random
link:
  antennas: 128
  users: 32
  pilot_slots: null # null takes the fewest that the pilots allow
  data_slots: 128

trainer:
  max_epochs: null # cuts the run short; null lets the schedule end it

# Each takes a _target_ and its arguments, as does loss.
optimizer: null # null is Adam, at the schedule's rates
scheduler: null # null is the schedule's cosine
callbacks: null
logger: null # beside TensorBoard

loss:
  kind: weighted # weighted: cross-entropy over the untrained receiver's; log: its logarithm; layers; plain
  floor: 1.0e-2 # nats per bit; keeps easy blocks from outweighing those that make the error floor

schedule:
  batch_sizes: [1, 5, 10, 20] # blocks for each step and process
  patience: 2 # epochs without a lower loss until the next size; null ends with the decay
  learning_rate: 5.0e-3
  final_learning_rate: 1.0e-3
  decay_epochs: 16 # of the cosine between the two
  clip_norm: 1.0
  accumulate: null # batches for each step; null is one

data:
  blocks_per_epoch: 400
  validation_blocks: 160
  in_turn: null # true: scenarios take turns; false: at random; null: in turn on grids
  scenarios: # each may also set weight, link, pilots, channel, jammer_antennas, jammer_symbols
    - jammers: [pilot]
      powers_db: [-inf, 0, 10, 20, 40, 80] # ρP
      snr_offset_db: [-2, 8] # from constellation.waterfall_db
    - jammers: [none] # the error floor, which is highest where no noise distracts the null
      snr_offset_db: [18, 32]
      weight: 2
