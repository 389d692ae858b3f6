preset:
  model: opsin6
  # With this rate from the paper's Table II, occupancies leave [0, 1].
  printed:
    theta4: -0.001
