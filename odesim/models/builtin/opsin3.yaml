# Pagnier et al., Eq. 9, with the values of Table II. It recovers only in light.
name: opsin3
input: u
states: [C, O, D]
start: C
parameters:
  theta1: 0.24
  theta2: 0.053
  theta3: 0.02
  theta4: -0.533
transitions:
  C -> O: theta1 * u
  O -> D: theta2
  D -> C: theta3 * u
output: theta4 * O
