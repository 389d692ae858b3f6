# @package _global_
# tasks: identify
# Burghi et al., Example 4, with Fig. 10: which channels have models A, B and C?
study: channels
realisations: 20
