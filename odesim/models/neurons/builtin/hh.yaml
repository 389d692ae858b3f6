# Hodgkin and Huxley 1952, with the values of Burghi et al., Example 1 and Appendix B.
name: hh
parameters:
  C: {value: 1, bounds: [0.2, 10]}
  V0: {value: -64.9538, bounds: [-100, 10]}
  g_Na: {value: 120, bounds: [5, 1000]}
  E_Na: {value: 55, fixed: true}
  g_K: {value: 36, bounds: [1, 300]}
  E_K: {value: -77, fixed: true}
  g_L: {value: 0.3, bounds: [0.01, 5]}
  E_L: {value: -54.4, bounds: [-100, 10]}
gates:
  m:
    alpha: 0.1 * (V + 40) / (1 - exp(-(V + 40) / 10))
    beta: 4 * exp(-(V + 65) / 18)
  h:
    alpha: 0.07 * exp(-(V + 65) / 20)
    beta: 1 / (1 + exp(-(V + 35) / 10))
  n:
    alpha: 0.01 * (V + 55) / (1 - exp(-(V + 55) / 10))
    beta: 0.125 * exp(-(V + 65) / 80)
channels:
  Na: m ** 3 * h
  K: n ** 4
  L: 1
