# @package _global_
forecaster: rbf  # rbf or mlp
saved: null  # FILE: a forecaster.json, or its run's folder, to use in place of training one
snr: 5.0  # the simulated neuron's injected power over that of its synaptic noise
training_ms: 5000.0  # how long the simulated neuron is recorded for training
broadband: 25.0  # RMS of the white noise in its training current, in µA/cm²
claims: false  # say which of the paper's claims hold
train:
  form: intrinsic  # intrinsic, or paper for its Eq. 4 as it stands
  units: 64  # centres, or hidden units
  dimension: null  # COUNT: of the delay embedding (default: by simplex projection)
  lag: 1  # samples between the embedding's delays
  folds: 10  # of the RBF's cross-validation
  steps: 10  # how many samples ahead the MLP's loss looks
  iterations: 1500  # of the MLP's optimiser
  threshold: 0.0  # a spike is an upward crossing of this voltage, in mV
