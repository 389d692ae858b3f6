# The 4-state ChR2 of Renault et al., Eq. 3.3 and Table 8. u is in photons per molecule and ms,
# and the output is the conductance as a fraction of its largest.
name: chr2_4
input: u
states: [C1, O1, O2, C2]
start: C1
parameters:
  eps1: 0.5
  eps2: 0.1
  Kd1: 0.13
  Kd2: 0.025
  e12: 0.053
  e21: 0.023
  Kr: 0.004
  rho: 0.05
transitions:
  C1 -> O1: eps1 * u
  C2 -> O2: eps2 * u
  O1 -> C1: Kd1
  O2 -> C2: Kd2
  O1 -> O2: e12
  O2 -> O1: e21
  C2 -> C1: Kr
output: O1 + rho * O2
