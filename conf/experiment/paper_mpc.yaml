# @package _global_
# tasks: mpc
# The studies as Fehrman and Meliza published them, with the weights of their Table 1.
defaults:
  - paper_forecast
  - _self_

gain: 2.0
mpc:
  q: ${oc.select:weights.preset.${neuron}.${target}.q,5.0}
  s: ${oc.select:weights.preset.${neuron}.${target}.s,1.0}
  r: ${oc.select:weights.preset.${neuron}.${target}.r,7.0}
weights:
  preset:
    cs_2:
      cs_1: {q: 1.0, s: 0.0, r: 100.0}
      cs_2: {q: 1.0, s: 0.0, r: 100.0}
      spikes: {r: 50.0}
