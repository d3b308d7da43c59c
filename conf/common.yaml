# Keys that every command has.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: null # the output folder; null makes a new one under outputs/
seed: 0
device: auto # auto, cpu, cuda or cuda:N
threads: null # CPU threads of each process; null leaves the choice to torch
progress: true

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: .
  sweep:
    dir: ${or_new_folder:${out}}
