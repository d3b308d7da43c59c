# A spoofer that does not know the identity which scrambles the pilots.
_target_: maed_unfold.make_grid_jammer
name: blind_spoofing
kind: blind_spoofing
power_db: 30 # over the weakest user, in the elements that it hits
antennas: 1
asynchronous: false # true ignores the users' symbol timing and prefix
reactive: false # true keeps silent between the frames of a capture
victim: 0 # the stream, counted from 0
