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
  - tasks/identify
  - _self_
  - experiment: null
