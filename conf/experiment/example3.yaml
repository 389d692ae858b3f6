# @package _global_
# tasks: identify
# Burghi et al., Example 3, with Figs. 7 and 8.
neuron: hh
realisations: 20
