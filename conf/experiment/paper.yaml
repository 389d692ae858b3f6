# @package _global_
# tasks: discriminate, serve, table1
# The method as Pagnier et al. published it.
max_rounds: 40
first: box
design:
  criterion: separation
  starts: 4  # the paper makes one local search
verdict:
  rule: threshold
fit:
  optimizer: adam
  method: euler
reference:
  method: euler
  as_printed: true
