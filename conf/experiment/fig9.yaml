# @package _global_
# tasks: figure
# Fig. 9: the stimuli of Fig. 8's run, in clusters.
defaults:
  - fig8
  - _self_

show: clusters
