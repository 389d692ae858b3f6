# Rank candidate models on recordings, and design the stimulus to play next.
#
# example:
#   odesim design "candidates=[opsin3_hill,opsin4_hill,opsin6_hill]" data=cell3/
defaults:
  - keys/run
  - keys/fit
  - keys/amplifier
  - keys/design
  - keys/read
  - keys/validate
  - tasks/design
  - _self_
  - pair: null
