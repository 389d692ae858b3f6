# The 3-state ChR2 of Renault et al., Eq. 3.2, after Nikolic et al. 2009. u is in photons per
# molecule and ms, and the output is the open fraction.
name: chr2_3
input: u
states: [C, O, D]
start: C
parameters:
  eps: 0.5
  Kd: 0.2
  Kr: 0.021
transitions:
  C -> O: eps * u
  O -> D: Kd
  D -> C: Kr
output: O
