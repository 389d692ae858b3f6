# FitzHugh-Nagumo, as in Renault et al., Section 4.1. Its voltage has no unit.
name: fhn
threshold: 1.5
parameters:
  C: {value: 1, fixed: true}
  V0: {value: -1.19941, bounds: [-3, 3]}
  a: {value: 0.7, bounds: [0.05, 3]}
  b: {value: 0.8, bounds: [0.05, 3]}
  c: {value: 0.08, bounds: [0.005, 1]}
  g_opsin: {value: 0.325, fixed: true}
  E_opsin: {value: 1, fixed: true}
gates:
  w:
    steady: (V + a) / b
    tau: 1 / (b * c)
channels: {}
current: V - V ** 3 / 3 - w
