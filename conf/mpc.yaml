# Steer a simulated neuron by model predictive control, beside simpler controllers.
#
# example:
#   odesim mpc neuron=cs_1 target=cs_2 trials=10
#   odesim mpc -m experiment=paper_mpc neuron=cs_1,cs_2 target=cs_1,cs_2,spikes
defaults:
  - keys/run
  - keys/forecaster
  - _self_
  - experiment: null

neuron: cs_1  # the neuron to control: cs_1 or cs_2
target: ${neuron}  # what it should do: follow cs_1 or cs_2 (default: its own kind), or spikes
trials: 50  # each has its own target and noise
duration_ms: 1000.0  # of a trial
adaptive: false  # also run MPC with a forecaster that keeps learning (a drift implies it)
gain: null  # NUMBER: also run proportional feedback with this gain, in µA/cm² per mV
drift:
  parameter: g_Na  # the neuron's parameter that drifts through each trial
  by: 0.0  # its change by the end, as a share: -0.3 loses 30%
mpc:
  q: 5.0  # weight of each squared error
  s: 1.0  # further weight of the last one
  r: 0.005  # weight of each squared change of current
  horizon: 5  # in samples
  limit: 100.0  # the largest current, in µA/cm², for the baselines too
  safe_current: 0.0  # given when a step fails
  delay: 0  # 1 if currents arrive one sample late, which MPC then allows for
  solver: compiled  # compiled, or the far slower gradient or ipopt
  iterations: null  # COUNT: the most in a step (default: the solver's own)
  memory: 3000.0  # of the adaptive forecaster, in samples
