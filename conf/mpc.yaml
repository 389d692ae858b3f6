# Steer a simulated neuron by model predictive control, beside simpler controllers.
#
# example:
#   odesim mpc neuron=cs_1 target=cs_2 trials=10
#   odesim mpc -m experiment=paper_mpc neuron=cs_1,cs_2 target=cs_1,cs_2,spikes
defaults:
  - keys/run
  - keys/forecaster
  - tasks/mpc
  - _self_
  - experiment: null
