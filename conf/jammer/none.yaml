_target_: maed_unfold.make_jammer
name: none
kind: none
