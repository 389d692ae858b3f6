# The hERG scheme of Fink et al. 2008, with ionBench's parameters in its order. Every fit replaces
# these values. The factor is 310 / 35 - 55 / 7 = 1, and E is for 5.4 and 141.0167 mM at 310 K.
name: fink
input: V
states: [C1, C2, C3, O, I]
start: steady
parameters: {p1: 1, p2: 1, p3: 1, p4: 1, p5: 1, p6: 1, p7: 1, p8: 1, p9: 1, p10: 1, p11: 1, p12: 1,
  p13: 1, p14: 1, g: 1, E: {value: -87.15294, fixed: true}}
transitions:
  C1 -> C2: p1 * exp(p2 * V)
  C2 -> C3: p3
  C3 -> O: p4 * exp(p5 * V)
  O -> I: p6 * exp(p7 * V)
  C2 -> C1: p8 * exp(-p9 * V)
  C3 -> C2: p10
  O -> C3: p11 * exp(-p12 * V)
  I -> O: p13 * exp(-p14 * V)
output: g * O * (V - E)
