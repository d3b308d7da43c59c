# A tapped delay line of the conformance tests in TS 38.104. It needs no extra.
_target_: maed_unfold.TDL
name: tdl
model: TDLC300-100 # TDLA30, TDLB100 or TDLC300, and the greatest Doppler shift in Hz
random_speed: false # draws that shift for each frame, up to the model's
