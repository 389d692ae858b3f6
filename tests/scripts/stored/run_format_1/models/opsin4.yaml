# odesim model, format 1
name: opsin4
input: u
states: [C1, O1, O2, C2]
start: C1
parameters:
  theta1: 0.26328099550939277
  theta2: 11.502308729278175
  theta3: 1.2931854467275258e-05
  theta4: 2999.9990491202243
  theta5: 0.019730507076249355
  theta6: 0.05603367806702913
  theta7: 1.0000003169600255e-06
  theta8: -0.5150662053691021
  theta9: -4.154332750071024
transitions:
  C1 -> O1: theta1 * u
  O2 -> O1: theta2 * u
  O1 -> C1: theta3
  O1 -> O2: theta4 * u
  C2 -> O2: theta5 * u
  O2 -> C2: theta6
  C2 -> C1: theta7
output: theta9 * O1 + theta8 * O2
