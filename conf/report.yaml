# Rebuild the report of a stored run.
#
# example:
#   odesim report run=runs/cell3
defaults:
  - _self_

run: ???  # DIR: the run folder
seed: 0  # has no effect: a report draws no random numbers
out: null  # DIR: copy the run to this folder, and build the report there (default: in place)
overwrite: false  # replace a run that is already in out
