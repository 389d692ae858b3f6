# odesim model, format 1
name: hh2d+chr2_3
threshold: 90.0
parameters:
  g_opsin: {value: 1.5, fixed: true}
  E_opsin: {value: 63.25, fixed: true}
  C: {value: 0.9, bounds: [0.2, 10.0]}
  V0: {value: 0.0, bounds: [-35.0, 35.0]}
  g_Na: {value: 120.0, bounds: [5.0, 1000.0]}
  E_Na: {value: 115.0, fixed: true}
  g_K: {value: 36.0, bounds: [1.0, 300.0]}
  E_K: {value: -12.0, fixed: true}
  g_L: {value: 0.3, bounds: [0.01, 5.0]}
  E_L: {value: 10.978, bounds: [-35.0, 75.0]}
gates:
  m:
    alpha: 0.1 * (V - 25.0) / (1.0 - exp(-(V - 25.0) / 10.0))
    beta: 4.0 * exp(-V / 18.0)
    instant: true
  h:
    steady: 0.89 - 1.1 * n
  n:
    alpha: 0.01 * (V - 10.0) / (1.0 - exp(-(V - 10.0) / 10.0))
    beta: 0.125 * exp(-V / 80.0)
channels:
  Na: m ** 3.0 * h
  K: n ** 4.0
  L: '1.0'
opsin:
  name: chr2_3
  input: u
  states: [C, O, D]
  start: C
  parameters:
    eps: 0.5
    Kd: 0.2
    Kr: 0.021
  transitions:
    C -> O: eps * u
    O -> D: Kd
    D -> C: Kr
  output: O
