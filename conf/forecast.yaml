# Learn a neuron from its voltage and current, and score the forecast on held-out data.
#
# example:
#   odesim forecast neuron=cs_1 forecaster=rbf
#   odesim forecast data=cell3.abf forecaster=mlp
defaults:
  - keys/run
  - keys/forecaster
  - keys/read
  - _self_
  - experiment: null

neuron: null  # WORD: a simulated neuron, cs_1 or cs_2 (default: cs_1, unless there is data)
data: null  # DATA: current-clamp recordings, as a file, a folder, a glob or a [list]
held_out: 0.25  # the share at the end of each sweep of data that is scored, not trained on
test_ms: 2000.0  # the length of the simulated neuron's held-out recording
