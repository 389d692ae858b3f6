# Find a neuron's channels and conductances from its voltage and current.
#
# Without data=, it simulates the voltage-clamp feedback experiment on a model neuron.
#
# example:
#   odesim identify neuron=cs_b
#   odesim identify data=cell3.abf library=[my_channels.yaml]
defaults:
  - keys/run
  - keys/read
  - _self_
  - experiment: null

neuron: null  # MODEL: the simulated cell: hh (the default), cs_a, cs_b, cs_c or a neuron's file
data: null  # DATA: recordings of voltage and current, in place of a simulated cell
library: null  # MODELS: neurons whose channels the cell may have (default: a built-in family)
voltage: auto  # which signal of the data is the voltage: auto, input or output
estimator: auto  # ls (least squares), iv (instruments, against voltage noise) or auto
scheme: auto  # how the data were stepped: euler (the paper's), held, sampled or auto
discard_ms: null  # NUMBER: left out at each recording's start (default: a tenth, at most 500)
lag_ms: 0.0  # the age of iv's instruments; set it above the voltage noise's correlation time
realisations: 1  # how often the simulated experiment is repeated
study: null  # WORD: gain_bounds, channels or voltage_noise; experiment= sets it
clamp:
  gain: null  # NUMBER: of the feedback (default 50 mS/cm²); with data=, it is checked if given
  duration_ms: 5000.0  # the length of the experiment
  dt_ms: 0.005  # its step
  mean: -45.0  # the reference's mean, in mV
  sigma: null  # NUMBER: its deviation before filtering, and its limit (100 mV; 30 for cs_*)
  pole: 10.0  # of its second-order filter, per ms
  input_noise: null  # NUMBER: the deviation of the unmeasured current (2.5 µA/cm²; 1 for cs_*)
  voltage_noise: 0.0  # the deviation of the measured voltage, in mV
