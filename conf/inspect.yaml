# Show, as JSON, what odesim understands of some recordings.
#
# example:
#   odesim inspect data=cell3/sweep1.csv
defaults:
  - keys/read
  - _self_

data: ???  # DATA: a file, a folder, a glob or a [list] of recordings
