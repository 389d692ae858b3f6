# @package health
max_holding_shift: null  # NUMBER: the drift that ends a run on a rig, in the output's unit (default: 0.5 nA); may change on resume
max_noise_rise: 5.0  # the same for the noise, as a multiple of its median so far; may change on resume
max_clipped: 0.1  # the same for the share of samples that clip; may change on resume
min_response: 0.5  # the same for rundown, as a share of the first response; may change on resume
