# Run the closed loop for a rig that does its own acquisition, over HTTP.
#
# The rig asks for a stimulus and tells its response, from MATLAB, Octave, Python or curl.
#
# examples:
#   odesim serve pair=4v6 out=runs/cell3
#   odesim serve out=runs/cell3 resume=true
defaults:
  - keys/run
  - keys/loop
  - keys/health
  - keys/protocol
  - keys/stimulus
  - keys/fit
  - keys/amplifier
  - keys/design
  - tasks/serve
  - _self_
  - pair: 3v4
  - experiment: null
