# Light-saturating form of Evans et al. 2016 (PyRhO). The values are round start values, not a fit.
name: opsin6_hill
input: u
states: [C1, I1, O1, O2, I2, C2]
start: C1
parameters:
  k1: 2
  k2: 0.5
  kf: 0.05
  kb: 0.05
  Gf0: 0.02
  Gb0: 0.01
  Gd1: 0.1
  Gd2: 0.02
  Gr0: 0.001
  Go1: 1
  Go2: 1
  phi_m: 1
  p: {value: 1, bounds: [0.1, 5]}
  q: {value: 1, bounds: [0.1, 5]}
  g: -1
  gamma: 0.1
transitions:
  C1 -> I1: k1 * u ** p / (u ** p + phi_m ** p)
  I1 -> O1: Go1
  C2 -> I2: k2 * u ** p / (u ** p + phi_m ** p)
  I2 -> O2: Go2
  O1 -> O2: Gf0 + kf * u ** q / (u ** q + phi_m ** q)
  O2 -> O1: Gb0 + kb * u ** q / (u ** q + phi_m ** q)
  O1 -> C1: Gd1
  O2 -> C2: Gd2
  C2 -> C1: Gr0
output: g * (O1 + gamma * O2)
