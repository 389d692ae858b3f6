# The dimensionless type I Morris-Lecar neuron of Renault et al., Table 6. One unit of voltage is
# about 100 mV. It starts beside its upper equilibrium, which is unstable.
name: ml_type1
base: ml
threshold: 0.3
parameters:
  C: {value: 1, bounds: [0.1, 10]}
  V0: {value: 0, bounds: [-0.8, 0.25]}
  g_Ca: {value: 1, bounds: [0.1, 10]}
  E_Ca: {value: 1, fixed: true}
  g_K: {value: 2, bounds: [0.1, 10]}
  E_K: {value: -0.7, fixed: true}
  g_L: {value: 0.5, bounds: [0.05, 5]}
  E_L: {value: -0.5, bounds: [-1, 0.5]}
  phi: {value: 0.333, bounds: [0.02, 5]}
  V1: {value: -0.01, fixed: true}
  V2: {value: 0.15, fixed: true}
  V3: {value: 0.1, fixed: true}
  V4: {value: 0.145, fixed: true}
  E_opsin: {value: 0.1, fixed: true}
