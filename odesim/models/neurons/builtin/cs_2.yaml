# The type II Connor-Stevens neuron of Fehrman and Meliza, with the kinetics that they ran.
name: cs_2
parameters:
  C: {value: 1, bounds: [0.2, 10]}
  V0: {value: -72.9137, bounds: [-100, 10]}
  g_Na: {value: 120, bounds: [5, 1000]}
  E_Na: {value: 50, fixed: true}
  g_K: {value: 20, bounds: [1, 300]}
  E_K: {value: -77, fixed: true}
  g_L: {value: 0.3, bounds: [0.01, 5]}
  E_L: {value: -72.8, bounds: [-100, 10]}
gates:
  m:
    alpha: 0.38 * (V + 34.7) / (1 - exp(-(V + 34.7) / 10))
    beta: 15.2 * exp(-(V + 59.7) / 18)
  h:
    alpha: 0.266 * exp(-(V + 53) / 20)
    beta: 3.8 / (1 + exp(-(V + 23) / 10))
  n:
    alpha: 0.019 * (V + 50.7) / (1 - exp(-(V + 50.7) / 10))
    beta: 0.2375 * exp(-(V + 60.7) / 80)
channels:
  Na: m ** 3 * h
  K: n ** 4
  L: 1
