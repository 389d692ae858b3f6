# Morris-Lecar, with Table 5 of Renault et al. and the E_L that makes V = 0 an equilibrium.
# That equilibrium is unstable.
name: ml
threshold: 30
parameters:
  C: {value: 20, bounds: [1, 100]}
  V0: {value: 0, bounds: [-80, 40]}
  g_Ca: {value: 4.4, bounds: [0.2, 40]}
  E_Ca: {value: 120, fixed: true}
  g_K: {value: 8, bounds: [0.2, 40]}
  E_K: {value: -84, fixed: true}
  g_L: {value: 2, bounds: [0.1, 20]}
  E_L: {value: 16.0296, bounds: [-100, 60]}
  phi: {value: 0.04, bounds: [0.002, 2]}
  V1: {value: -1.2, fixed: true}
  V2: {value: 18, fixed: true}
  V3: {value: 2, fixed: true}
  V4: {value: 30, fixed: true}
  E_opsin: {value: 60, fixed: true}
gates:
  m:
    steady: (1 + tanh((V - V1) / V2)) / 2
  w:
    steady: (1 + tanh((V - V3) / V4)) / 2
    tau: 2 / (phi * (exp((V - V3) / (2 * V4)) + exp((V3 - V) / (2 * V4))))
channels:
  Ca: m
  K: w
  L: 1
