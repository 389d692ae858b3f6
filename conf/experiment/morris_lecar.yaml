# @package _global_
# tasks: spike
# Renault et al., Figs. 9 to 11, and a cell that only switched light can fire.
study: morris_lecar
