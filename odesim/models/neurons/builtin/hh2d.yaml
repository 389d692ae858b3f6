# The planar reduction of Hodgkin-Huxley, as in Renault et al., Section 4.3.
name: hh2d
base: hh_1952
parameters:
  E_L: {value: 10.978, bounds: [-35, 75]}
gates:
  m:
    alpha: 0.1 * (V - 25) / (1 - exp(-(V - 25) / 10))
    beta: 4 * exp(-V / 18)
    instant: true
  h:
    steady: 0.89 - 1.1 * n
