_target_: maed_unfold.GMAED
name: g_maed
layers: 16
directions: 8 # the most streams that the jammer may have on a subcarrier
