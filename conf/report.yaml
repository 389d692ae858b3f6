# Rebuild the report of a stored run.
#
# example:
#   odesim report run=runs/cell3
defaults:
  - tasks/report
  - _self_
