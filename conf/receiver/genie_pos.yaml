_target_: maed_unfold.GeniePOS
name: genie_pos
