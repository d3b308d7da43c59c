_target_: probe_receiver.Probe
name: probe
path: null
nan_steps: []
nan_gradient: false
nan_rank: 0
