# @package _global_
# Fitted by `odesim fit model=opsin6_hill` to the six ChR2 step recordings of PyRhO (Evans et al.
# 2016; recorded by Grossman, Burrone and Grubb), with an RMSE of 0.0140 nA. Light is in
# 1e17 photons/mm^2/s, and current in nA. k1, Go2 and Gb0 ended at the limits of the search, and the
# steps fix only the ratios of k1, k2, kf and kb to phi_m.
reference:
  # The deviation and correlation time of those recordings' dark baselines.
  noise: 0.0037
  noise_tau_ms: 6.5
  preset:
    model: opsin6_hill
    unit: nA
    values:
      k1: 200000.0
      k2: 406.29
      kf: 108.48
      kb: 101.78
      Gf0: 0.037509
      Gb0: 1.0e-07
      Gd1: 0.08369
      Gd2: 0.014392
      Gr0: 0.011582
      Go1: 1.6464
      Go2: 100000.0
      phi_m: 68112.0
      p: 1.0053
      q: 0.66571
      g: -2.2287
      gamma: 0.070701
stimulus:
  # The brightest of those steps.
  high: 2.65
