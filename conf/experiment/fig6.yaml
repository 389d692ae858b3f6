# @package _global_
# tasks: figure
# Fig. 6: predictions against the quantiles of references with channel noise.
defaults:
  - paper
  - _self_

show: quantiles
references: [opsin3, opsin4]
rounds: 40
reference:
  channel_noise: 0.02
