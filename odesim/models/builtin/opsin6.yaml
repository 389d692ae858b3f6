# Pagnier et al., Eq. A2, with the values of Table II. That table prints theta4 as -0.001, a
# negative rate that drives occupancies out of [0, 1], so its sign is turned here.
name: opsin6
input: u
states: [C1, I1, O1, O2, I2, C2]
start: C1
parameters:
  theta1: 1.404
  theta2: 0.883
  theta3: 0.077
  theta4: 0.001
  theta5: 0.644
  theta6: 0.804
  theta7: 0.065
  theta8: 0.003
  theta9: 0.032
  theta10: -0.825
  theta11: -0.186
transitions:
  C1 -> I1: theta1 * u
  I1 -> O1: theta2
  O2 -> O1: theta3 * u
  O1 -> C1: theta4
  O1 -> O2: theta5 * u
  I2 -> O2: theta6
  O2 -> C2: theta7
  C2 -> I2: theta8 * u
  C2 -> C1: theta9
output: theta11 * O1 + theta10 * O2
