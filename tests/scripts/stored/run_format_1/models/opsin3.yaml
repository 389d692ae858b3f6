# odesim model, format 1
name: opsin3
input: u
states: [C, O, D]
start: C
parameters:
  theta1: 0.24294220630062446
  theta2: 0.05317674267880813
  theta3: 0.020133054506385334
  theta4: -0.532631129274811
transitions:
  C -> O: theta1 * u
  O -> D: theta2
  D -> C: theta3 * u
output: theta4 * O
