# Light-saturating form of Evans et al. 2016 (PyRhO). The values are round start values, not a fit.
name: opsin3_hill
input: u
states: [C, O, D]
start: C
parameters:
  ka: 1
  kr: 0.05
  Gd: 0.1
  Gr0: 0.001
  phi_m: 1
  p: {value: 1, bounds: [0.1, 5]}
  q: {value: 1, bounds: [0.1, 5]}
  g: -1
transitions:
  C -> O: ka * u ** p / (u ** p + phi_m ** p)
  O -> D: Gd
  D -> C: Gr0 + kr * u ** q / (u ** q + phi_m ** q)
output: g * O
