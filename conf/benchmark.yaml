defaults:
  - common
  - _self_

threads: 1
blocks: 48 # in each batch
repeats: 5
speed: true # the table of times against the floor
sionna: true # its detectors join that table, where they are installed
growth: true # the table of tenfold sizes

link:
  antennas: 128
  users: 32
  data_slots: 128
