# Connor-Stevens model B of Burghi et al.: model A with an A-type potassium current.
name: cs_b
base: cs_a
parameters:
  V0: {value: -71.5236, bounds: [-100, 10]}
  g_A: {value: 90, bounds: [1, 500]}
  E_A: {value: -75, fixed: true}
gates:
  a:
    steady: (0.0761 * exp((V + 94.22) / 31.84) / (1 + exp((V + 1.17) / 28.93))) ** (1 / 3)
    tau: 0.3632 + 1.158 / (1 + exp((V + 55.96) / 20.12))
  b:
    steady: (1 / (1 + exp((V + 53.3) / 14.54))) ** 4
    tau: 1.24 + 2.678 / (1 + exp((V + 50) / 16.027))
channels:
  A: a ** 3 * b
