# @package reference
model: null  # MODEL: the virtual cell, with its values as they stand, in place of the group's
values: {}  # new values for some of its parameters, such as reference.values.theta1=0.3
noise: 0.0  # the standard deviation of the averaged recording, in the output's unit
noise_tau_ms: 0.0  # the noise's correlation time; 0 is white
channel_noise: 0.0  # alpha of the paper's Eq. 10, in 1/sqrt(ms), for each single repeat; try 0.005
method: auto  # how its solver steps; euler is the paper's
as_printed: false  # keep the paper's negative theta4 in reference=opsin6
artefacts: none  # the faults of a real rig and cell: none or typical; each key below overrides it
filter_hz: null  # NUMBER: the -3 dB point of a four-pole Bessel filter; 0 is none (typical: 5000)
series_mohm: null  # NUMBER: the series resistance (typical: 3)
membrane_pf: null  # NUMBER: the membrane's capacitance (typical: 25)
driving_mv: null  # NUMBER: the driving force at which the model's output is the current (default: 60)
latency_ms: null  # NUMBER: how late the input reaches the cell (typical: 0.05)
rundown: null  # NUMBER: the share of the conductance lost with each sweep (typical: 0.005)
memory: null  # FLAG: the cell's state lasts through the gaps between sweeps (typical: true)
recovery_ms: null  # NUMBER: the time constant of an extra recovery in those gaps; 0 is none (typical: 5000)
holding: null  # NUMBER: the holding current, in the output's unit (typical: -0.03)
drift: null  # NUMBER: the standard deviation of the baseline's slow wander, in that unit (typical: 0.003)
hum: null  # NUMBER: the amplitude of mains hum, in that unit (typical: 0.003)
hum_hz: null  # NUMBER: the frequency of the mains (default: 50)

# Each option of the group sets these. reference.model sets them aside.
preset:
  model: null
  values: {}
  printed: {}
  unit: ""
