# odesim model, format 1
name: opsin4
input: u
states: [C1, O1, O2, C2]
start: C1
parameters:
  theta1: 0.25896095874440966
  theta2: 0.13833387587361484
  theta3: 0.12956241544888522
  theta4: 0.12388660943547981
  theta5: 0.0041086832541493016
  theta6: 0.08607462249334054
  theta7: 0.014110399059528884
  theta8: -0.24675050474974103
  theta9: -0.2554334517382068
transitions:
  C1 -> O1: theta1 * u
  O2 -> O1: theta2 * u
  O1 -> C1: theta3
  O1 -> O2: theta4 * u
  C2 -> O2: theta5 * u
  O2 -> C2: theta6
  C2 -> C1: theta7
output: theta9 * O1 + theta8 * O2
