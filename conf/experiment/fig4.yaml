# @package _global_
# tasks: figure
# Fig. 4: both models fit a box pulse, and only the true one predicts a designed stimulus.
defaults:
  - paper
  - _self_

show: box
rounds: 40
