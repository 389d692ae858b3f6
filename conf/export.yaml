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
  - _self_

run: null  # DIR: a run folder, to write as NWB, with its models and its next stimulus
data: null  # DATA: recordings, to write as NWB together with their input
model: null  # MODEL: a built-in name or a model file, to write as NMODL
stimulus: null  # FILE: a stimulus, to write as ATF
unit: null  # TEXT: the unit of the models' output (default: that of the run that fitted them, or else nA)
voltage: null  # TEXT: the model's input or parameter that is the membrane potential in NEURON
dt: null  # NUMBER: the ATF file's sample step in ms (default: the stimulus's own)
holding: null  # NUMBER: the ATF file's level at rest (default: 0 for light, or else the first sample)
cell: null  # TEXT: the cell's name, for the NWB file
subject:
  id: null  # TEXT: the animal's or donor's name, for the NWB file
  species: null  # TEXT: its Latin name, such as "Mus musculus"
  sex: null  # TEXT: M, F, U (unknown) or O (other)
  age: null  # TEXT: its age in ISO 8601, such as P21D
