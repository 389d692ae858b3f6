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
  - _self_
  - pair: 3v4
  - experiment: null

port: 8765  # 0 takes any free one; may change on resume
host: 127.0.0.1  # TEXT: the address to listen on; any but loopback needs a token; may change on resume
token: null  # TEXT: what rigs must send (default: ODESIM_TOKEN); it is never stored, and may change on resume
max_mb: 64.0  # the largest request; may change on resume
timeout_s: 30.0  # the longest that a request may take to arrive; may change on resume
linger_s: 60.0  # how long to wait for a rig to fetch the verdict; may change on resume

hardware:
  subtract_baseline: true  # subtract from each repeat its own mean at rest
