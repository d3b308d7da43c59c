# The defaults make the pool that ships as channel=mmwave.
defaults:
  - common
  - _self_

scene: munich # munich, florence, etoile, san_francisco, or a Mitsuba XML file
carrier_ghz: 60
reflections: 3 # at most, on each path
rays: 100000

station:
  position_m: [80, 100, 10] # in the scene's coordinates
  facing_deg: 225 # anticlockwise from the x axis
  antennas: 128

grid:
  width_m: 180
  depth_m: 90
  pitch_m: 5
  sector_deg: 150
  height_m: 1.65 # the z coordinate of all positions
