_target_: probe_receiver.Probe
name: probe
path: null
failure: loss # NaN in the loss or the gradient, or kill
failing_steps: []
failing_rank: 0
