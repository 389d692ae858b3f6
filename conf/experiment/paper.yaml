# @package _global_
# tasks: discriminate, serve, table1
# The method as Pagnier et al. published it, with its unstated small Euler step taken to zero.
# At a finite step, Adam raises a loose rate until Euler is unstable, and the design finds that
# out. fit.method=euler reference.method=euler takes one Euler step for each sample.
max_rounds: 40
first: box
design:
  method: gradient
  criterion: separation
  starts: 4  # the paper makes one local search
verdict:
  rule: threshold
fit:
  optimizer: adam
reference:
  as_printed: true
