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
  - _self_
  - pair: null

candidates: ???  # MODELS: two or more, as a [list]; pair= sets this too
data: ???  # DATA: a file, a folder, a glob or a [list] of recordings

stimulus:
  duration_ms: null  # NUMBER: its length (this and the next six default to suit the recordings)
  dt_ms: null  # NUMBER: the sample step
  step_ms: null  # NUMBER: how long each level is held
  lead_ms: null  # NUMBER: the time at rest before it starts
  low: null  # NUMBER: the least input
  high: null  # NUMBER: the greatest input
  rest: null  # NUMBER: the input at rest
  energy_floor: null  # NUMBER: the least mean of (u - rest)^2, as a share of its largest possible value
