# Connor-Stevens model C of Burghi et al.: model A with a calcium current. It fires without input.
name: cs_c
base: cs_a
parameters:
  g_Ca: {value: 0.4, bounds: [0.01, 10]}
  E_Ca: {value: 120, fixed: true}
gates:
  s:
    steady: 1 / (1 + exp(-0.15 * (V + 50)))
    tau: 2.35
channels:
  Ca: s ** 2
