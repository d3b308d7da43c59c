# Knows the users' data, and uses it to eclipse itself.
_target_: maed_unfold.make_jammer
name: data_dependent
kind: data_dependent
energy_db: ${unless_set:${.power_db},30} # ρE, over the whole block
power_db: null # ρP, while active; give one of the two
antennas: 1
symbols: gaussian # gaussian or constellation
