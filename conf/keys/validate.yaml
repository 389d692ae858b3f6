# @package _global_
validate: null  # DATA: other recordings of the cell, which are predicted and not fitted
cross_validate: false  # also fit to each protocol of data and validate alone, and predict the others

validate_read:
  sweeps: null  # VALUE: read.sweeps for those (this and the next eight default to their read.* key)
  stimulus: null  # TEXT: likewise read.stimulus
  pulses: null  # VALUE: likewise read.pulses
  level: null  # VALUE: likewise read.level
  window: null  # VALUE: likewise read.window
  baseline: null  # VALUE: likewise read.baseline
  mask: null  # VALUE: likewise read.mask
  blank_ms: null  # NUMBER: likewise read.blank_ms
  rest_ms: null  # NUMBER: likewise read.rest_ms
