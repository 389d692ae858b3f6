# Play a stimulus to a model, and write its output and states.
#
# example:
#   odesim simulate model=opsin4 data=stimulus.csv
defaults:
  - keys/run
  - keys/read
  - tasks/simulate
  - _self_
