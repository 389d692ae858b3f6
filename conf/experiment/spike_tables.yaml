# @package _global_
# tasks: spike
# Renault et al., Tables 1 to 4 by both methods, with their controls and trajectories.
study: tables
