# @package _global_
# tasks: figure
# Fig. 5: errors and parameter increments by round.
defaults:
  - paper
  - _self_

show: rounds
references: [opsin4]
rounds: 40
