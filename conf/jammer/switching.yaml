# Sends each slot from a random subset of its antennas.
_target_: maed_unfold.make_jammer
name: switching
kind: switching
energy_db: ${unless_set:${.power_db},30} # ρE, over the whole block
power_db: null # ρP, while active; give one of the two
antennas: 1
symbols: gaussian # gaussian or constellation
