# @package _global_
resume: false  # go on with the run in out, from its stored recordings and settings
candidates: ???  # MODELS: two or more, as a [list]; pair= sets this too
max_rounds: 20  # the most recordings to make; may change on resume
rounds: null  # COUNT: make this many instead, whatever the verdict, as the paper's bench does; may change on resume
first: random  # the first stimulus: random or box
budget_s: null  # NUMBER: the most time to compute in a round (default: none until round 20, then 40% of the recording's time); may change on resume

verdict:
  rule: evidence  # evidence, which weighs errors against the noise, or threshold (Algorithm 1)
  tolerance: 0.005  # evidence: the adequate misfit beyond the noise, as a share of the signal's range
  odds: 1000.0  # evidence: the odds at which a rival is beaten
  max_loss: 1.0e-5  # threshold: the mean squared prediction error below which a model is adequate
  max_change: 1.0e-2  # threshold: the change of parameters below which a fit has settled
