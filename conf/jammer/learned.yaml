# A jammer that `attack` found, on a link of the same sizes.
_target_: maed_unfold.load_jammer
name: learned
path: ???
energy_db: null # ρE; null keeps the attack's
