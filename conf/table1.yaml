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
  - _self_
  - experiment: null

seeds: 10  # the runs in each cell, whose seeds count up from seed
references: [opsin3, opsin4, opsin6]  # MODELS: the virtual cells, with their values as they stand
candidates: [opsin3, opsin4, opsin6]  # MODELS: each pair of these meets each reference
side_by_side: true  # also run the other method: the paper's, or under experiment=paper the default
workers: null  # COUNT: the processes on the CPU (default: one for each core); may change on resume
