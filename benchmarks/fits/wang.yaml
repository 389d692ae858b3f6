# hERG as a chain of five states: Wang et al. 1997, J. Physiol. 502:45.
name: wang
input: V
states: [C1, C2, C3, O, I]
start: steady
parameters: {p1: 0.022348, p2: 0.01176, p3: 0.047002, p4: 0.0631, p5: 0.013733, p6: 0.038198,
  p7: 6.89e-5, p8: 0.04178, p9: 0.090821, p10: 0.023391, p11: 0.006497, p12: 0.03268,
  kf: 0.023761, kb: 0.036778, g: 0.1524, E: {value: -85, fixed: true}}
transitions:
  C1 -> C2: p1 * exp(p2 * V)
  C2 -> C3: kf
  C3 -> O: p5 * exp(p6 * V)
  O -> I: p9 * exp(p10 * V)
  I -> O: p11 * exp(-p12 * V)
  O -> C3: p7 * exp(-p8 * V)
  C3 -> C2: kb
  C2 -> C1: p3 * exp(-p4 * V)
output: g * O * (V - E)
