# @package _global_
# tasks: discriminate, serve, table1
# The method as Pagnier et al. published it. They state no step for forward Euler, and at any fixed
# one Adam may raise a loose rate until it is unstable. fit.method=exact reference.method=exact
# takes the step to zero.
max_rounds: 40
first: box
design:
  method: gradient
  criterion: separation
  starts: 4  # the paper makes one local search
verdict:
  rule: threshold
fit:
  artefacts: none
  optimizer: adam
  method: euler
reference:
  method: euler
  as_printed: true
