# @package _global_
defaults:
  - /tracking: none
  - _self_

seed: 0  # the same seed gives the same result
out: null  # DIR: the run folder (default: a new one under ./runs)
overwrite: false  # replace a run that is already in out
