# Hodgkin and Huxley 1952, with V counted from rest and the values of Renault et al., Table 7.
# E_L is printed there as -10.6, but +10.6 is what makes V = 0 the rest.
name: hh_1952
threshold: 90
parameters:
  C: {value: 0.9, bounds: [0.2, 10]}
  V0: {value: 0, bounds: [-35, 35]}
  g_Na: {value: 120, bounds: [5, 1000]}
  E_Na: {value: 115, fixed: true}
  g_K: {value: 36, bounds: [1, 300]}
  E_K: {value: -12, fixed: true}
  g_L: {value: 0.3, bounds: [0.01, 5]}
  E_L: {value: 10.6, bounds: [-35, 75]}
  E_opsin: {value: 63.25, fixed: true}
gates:
  m:
    alpha: 0.1 * (V - 25) / (1 - exp(-(V - 25) / 10))
    beta: 4 * exp(-V / 18)
  h:
    alpha: 0.07 * exp(-V / 20)
    beta: 1 / (1 + exp(-(V - 30) / 10))
  n:
    alpha: 0.01 * (V - 10) / (1 - exp(-(V - 10) / 10))
    beta: 0.125 * exp(-V / 80)
channels:
  Na: m ** 3 * h
  K: n ** 4
  L: 1
