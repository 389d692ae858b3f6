# Fit one model to recordings.
#
# example:
#   odesim fit model=opsin4_hill data=cell3/ amplifier.filter_hz=2000
defaults:
  - keys/run
  - keys/fit
  - keys/amplifier
  - keys/read
  - keys/validate
  - tasks/fit
  - _self_
