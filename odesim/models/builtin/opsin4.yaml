# Pagnier et al., Eq. A1, with the values of Table II.
name: opsin4
input: u
states: [C1, O1, O2, C2]
start: C1
parameters:
  theta1: 0.25
  theta2: 0.134
  theta3: 0.13
  theta4: 0.116
  theta5: 0.004
  theta6: 0.089
  theta7: 0.014
  theta8: -0.235
  theta9: -0.27
transitions:
  C1 -> O1: theta1 * u
  O2 -> O1: theta2 * u
  O1 -> C1: theta3
  O1 -> O2: theta4 * u
  C2 -> O2: theta5 * u
  O2 -> C2: theta6
  C2 -> C1: theta7
output: theta9 * O1 + theta8 * O2
