# Connor-Stevens model A of Burghi et al., Example 4 and Appendix C. It fires without input.
name: cs_a
parameters:
  C: {value: 1, bounds: [0.2, 10]}
  V0: {value: -65, bounds: [-100, 10]}
  g_Na: {value: 120, bounds: [5, 1000]}
  E_Na: {value: 55, fixed: true}
  g_K: {value: 20, bounds: [1, 300]}
  E_K: {value: -75, fixed: true}
  g_L: {value: 0.3, bounds: [0.01, 5]}
  E_L: {value: -17, bounds: [-100, 10]}
gates:
  m:
    alpha: 0.38 * (V + 29.7) / (1 - exp(-(V + 29.7) / 10))
    beta: 15.2 * exp(-(V + 54.7) / 18)
  h:
    alpha: 0.266 * exp(-(V + 48) / 20)
    beta: 3.8 / (1 + exp(-(V + 18) / 10))
  n:
    alpha: 0.019 * (V + 45.7) / (1 - exp(-(V + 45.7) / 10))
    beta: 0.2375 * exp(-(V + 55.7) / 80)
channels:
  Na: m ** 3 * h
  K: n ** 4
  L: 1
