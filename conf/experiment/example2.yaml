# @package _global_
# tasks: identify
# Burghi et al., Example 2: gains that provably make Hodgkin-Huxley contract.
study: gain_bounds
