# @package _global_
link:
  antennas: 64
  users: 16

# Both sets of weights meet a fresh attack of their own.
experiment:
  name: hardening
  title: SO-MAED before and after adversarial training, each under its own worst jammer
  receivers:
    - so_maed
    - { name: so_maed, id: hardened, ckpt: so-maed-16qam-hardened, label: "SO-MAED, hardened" }
  snr_db: []
  cap_snr_db: [12, 14, 18]
  effort: 8
  cases:
    - label: "{victim}, its worst jammer at {jammer.energy_db} dB"
      jammer: barrage
      jammer.energy_db: [0, 5, 10, 20]
      attack: { snr_db: 14, steps: 40 }
  panels: [{ each: jammer.energy_db }]
  claims:
    - says: At 5 and 10 dB, hardening cuts a fresh attack's errors by a third
      measure: ratio
      of: hardened
      against: { receiver: so_maed, victim: SO-MAED }
      where: { victim: "SO-MAED, hardened", jammer.energy_db: [5, 10] }
      snr_db: 14
      at_most: 0.667
