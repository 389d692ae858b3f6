# Table I of Pagnier et al.: each reference against each pair of candidates, over many seeds.
#
# The report sets the paper's table, our run of its method and our default side by side.
#
# examples:
#   odesim table1
#   odesim table1 experiment=paper side_by_side=false
#   odesim table1 seeds=2 reference.noise=0.005
defaults:
  - keys/run
  - keys/loop
  - keys/batch
  - keys/reference
  - keys/protocol
  - keys/stimulus
  - keys/fit
  - keys/amplifier
  - keys/design
  - tasks/table1
  - _self_
  - experiment: null
