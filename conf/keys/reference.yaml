# @package reference
model: null  # MODEL: the virtual cell, with its values as they stand, in place of the group's
values: {}  # new values for some of its parameters, such as reference.values.theta1=0.3
noise: 0.0  # the standard deviation of the averaged recording, in the output's unit
noise_tau_ms: 0.0  # the noise's correlation time; 0 is white
channel_noise: 0.0  # alpha of the paper's Eq. 10, in 1/sqrt(ms), for each single repeat; try 0.005
method: auto  # how its solver steps; euler is the paper's
as_printed: false  # keep the paper's negative theta4 in reference=opsin6

# Each option of the group sets these. reference.model sets them aside.
preset:
  model: null
  values: {}
  printed: {}
  unit: ""
