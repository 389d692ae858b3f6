# hERG as two independent gates: Beattie et al. 2018, doi:10.1113/JP275733, with their cell 5's values.
name: beattie
input: V
states: [closed, open, inactive, both]
start: steady
parameters: {p1: 2.26e-4, p2: 0.0699, p3: 3.45e-5, p4: 0.05462, p5: 0.0873, p6: 8.91e-3,
  p7: 5.15e-3, p8: 0.03158, g: 0.1524, E: {value: -85, fixed: true}}
transitions:
  closed -> open: p1 * exp(p2 * V)
  open -> closed: p3 * exp(-p4 * V)
  both -> inactive: p1 * exp(p2 * V)
  inactive -> both: p3 * exp(-p4 * V)
  open -> inactive: p5 * exp(p6 * V)
  inactive -> open: p7 * exp(-p8 * V)
  closed -> both: p5 * exp(p6 * V)
  both -> closed: p7 * exp(-p8 * V)
output: g * open * (V - E)
