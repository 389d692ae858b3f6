# Play a stimulus to a model, and write its output and states.
#
# example:
#   odesim simulate model=opsin4 data=stimulus.csv
defaults:
  - keys/run
  - keys/read
  - _self_

model: ???  # MODEL: a built-in name or a model file, used with its values as they stand
data: ???  # FILE: the stimulus, as columns of time and input, or a recording
solver: auto  # auto, compiled, scan or torchdiffeq
method: auto  # how it steps: auto, exact, rosenbrock, rk4 or euler (the paper's)
