# Show, as JSON, what odesim understands of some recordings.
#
# example:
#   odesim inspect data=cell3/sweep1.csv
defaults:
  - keys/read
  - tasks/inspect
  - _self_
