# Sends in a random share of the slots.
_target_: maed_unfold.make_jammer
name: sparse
kind: sparse
energy_db: ${unless_set:${.power_db},30} # ρE, over the whole block
power_db: null # ρP, while active; give one of the two
antennas: 1
symbols: gaussian # gaussian or constellation
duty: 0.2
