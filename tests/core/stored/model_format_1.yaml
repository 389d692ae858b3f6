# odesim model, format 1
name: my_opsin
input: u
states: [C, O, D]
start: C
parameters:
  k_open: 0.2
  k_close: {value: 0.05, bounds: [0.001, 10.0]}
  k_recover: 0.02
  g: 0.01
  V: {value: -60.0, fixed: true}
transitions:
  C -> O: k_open * u
  O -> D: k_close
  D -> C: k_recover * u
output: g * O * V
