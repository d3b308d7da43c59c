# Sends one user's public pilot, then data of its own.
_target_: maed_unfold.make_jammer
name: impersonating
kind: impersonating
energy_db: ${unless_set:${.power_db},30} # ρE, over the whole block
power_db: null # ρP, while active; give one of the two
antennas: 1
symbols: constellation # gaussian or constellation
user: 0
