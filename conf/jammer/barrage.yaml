# Sends in all slots.
_target_: maed_unfold.make_jammer
name: barrage
kind: barrage
energy_db: ${unless_set:${.power_db},30} # ρE, over the whole block
power_db: null # ρP, while active; give one of the two
antennas: 1
symbols: gaussian # gaussian or constellation
pauses: false # true keeps it quiet while POS tries to measure it
