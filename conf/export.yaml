# Hand a run, a model or a stimulus to other tools: NWB, NEURON and Clampex.
#
# A run gives run.nwb, a .mod file for each of its models, and its next stimulus as ATF.
#
# example:
#   odesim export run=runs/cell3 out=cell3_export
#   odesim export model=runs/fit/fitted.yaml unit=pA
#   odesim export stimulus=next_stimulus.csv dt=0.05
defaults:
  - keys/run
  - keys/read
  - tasks/export
  - _self_
