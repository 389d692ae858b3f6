# @package fit
optimizer: lm  # lm (Levenberg-Marquardt on all recordings) or adam (the paper's)
starts: 64  # how many starts lm tries; with 1 it only descends from the model's values
blind: false  # start from random values only; always so against a virtual cell
artefacts: auto  # auto allows for the rig, rundown and the cell's memory where the data call for them; none fits the bare model
delay: false  # also fit a shift of the output against the input, of up to 50 ms
offset: false  # also fit one baseline for all recordings
gain: false  # also fit a gain for each recording after the first, in place of a steady rundown
adam_steps: 200  # Adam's steps in each fit
learning_rate: 0.02  # Adam's step size
solver: auto  # auto, compiled, scan or torchdiffeq
method: auto  # how the solver steps: auto, exact, rosenbrock, rk4 or euler (the paper's)
