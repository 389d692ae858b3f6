# Find the light that makes a neuron spike soonest.
#
# example:
#   odesim spike neuron=hh opsin=chr2_4 u_max=1
#   odesim spike neuron=cs_1 opsin=runs/fit/fitted.yaml u_max=2 dose=0.5
defaults:
  - keys/run
  - _self_
  - experiment: null

neuron: hh  # MODEL: fhn, ml, hh2d, hh (here with V counted from rest), any other neuron or its file
opsin: null  # MODEL: chr2_3 (the default), chr2_4, any other scheme or a fitted model file
u_max: 1.0  # the brightest light, in the opsin's unit
dose: null  # NUMBER: the most light in all, in that unit times ms
method: auto  # switching, transcription (needs Ipopt) or auto: switching, unless dimming pays
threshold: null  # NUMBER: the voltage that counts as a spike (default: the neuron's)
horizon_ms: 200.0  # how long to wait for a spike
values: {}  # new values for parameters, such as values.g_opsin=1 or values.E_opsin=0
tradeoff: 8  # how many smaller doses to try, for the curve of latency against dose
dt_ms: null  # NUMBER: the step of stimulus.csv (default: fine enough for 1,000 samples)
study: null  # WORD: tables or morris_lecar; experiment= sets it
