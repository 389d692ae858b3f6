# Learn a neuron from its voltage and current, and score the forecast on held-out data.
#
# example:
#   odesim forecast neuron=cs_1 forecaster=rbf
#   odesim forecast data=cell3.abf forecaster=mlp
defaults:
  - keys/run
  - keys/forecaster
  - keys/read
  - tasks/forecast
  - _self_
  - experiment: null
