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
  - _self_

model: ???  # MODEL: a built-in name or a model file; the fit starts from its values and others
data: ???  # DATA: a file, a folder, a glob or a [list] of recordings
