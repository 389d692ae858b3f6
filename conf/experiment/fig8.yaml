# @package _global_
# tasks: figure
# Fig. 8: the 4-state model's parameters over 100 rounds. A noisy opsin4 stands in for the cell.
defaults:
  - paper
  - _self_

show: parameters
references: [opsin4]
candidates: [opsin4, opsin6]
rounds: 100
reference:
  noise: 0.005
