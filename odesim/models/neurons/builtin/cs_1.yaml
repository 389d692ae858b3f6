# The type I Connor-Stevens neuron of Fehrman and Meliza. They print E_A as +80 mV.
name: cs_1
base: cs_2
parameters:
  V0: {value: -72.9747, bounds: [-100, 10]}
  E_L: {value: -22, bounds: [-100, 10]}
  g_A: {value: 47.7, bounds: [1, 500]}
  E_A: {value: -80, fixed: true}
gates:
  a:
    steady: (0.0761 * exp((V + 99.22) / 31.84) / (1 + exp((V + 6.17) / 28.93))) ** (1 / 3)
    tau: 0.3632 + 1.158 / (1 + exp((V + 60.96) / 20.12))
  b:
    steady: (1 / (1 + exp((V + 58.3) / 14.54))) ** 4
    tau: 1.24 + 2.678 / (1 + exp((V - 55) / 16.027))
channels:
  A: a ** 3 * b
