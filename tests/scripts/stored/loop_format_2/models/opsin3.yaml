# odesim model, format 1
name: opsin3
input: u
states: [C, O, D]
start: C
parameters:
  theta1: 2999.9990491202243
  theta2: 0.11035663371822799
  theta3: 0.09872795282712013
  theta4: -0.2208385266347474
transitions:
  C -> O: theta1 * u
  O -> D: theta2
  D -> C: theta3 * u
output: theta4 * O
