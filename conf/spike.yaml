# Find the light that makes a neuron spike soonest.
#
# example:
#   odesim spike neuron=hh opsin=chr2_4 u_max=1
#   odesim spike neuron=cs_1 opsin=runs/fit/fitted.yaml u_max=2 dose=0.5
defaults:
  - keys/run
  - tasks/spike
  - _self_
  - experiment: null
