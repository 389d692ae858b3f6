seed: 0
out: loop_format_2
overwrite: false
resume: false
candidates:
- opsin3
- opsin4
max_rounds: 2
rounds: null
first: random
budget_s: null
verdict:
  rule: evidence
  tolerance: 0.005
  odds: 1000.0
  max_loss: 1.0e-05
  max_change: 0.01
health:
  max_holding_shift: null
  max_noise_rise: 5.0
  max_clipped: 0.1
  min_response: 0.5
reference:
  model: null
  values: {}
  noise: 0.002
  noise_tau_ms: 0.0
  channel_noise: 0.0
  method: auto
  as_printed: false
  artefacts: typical
  filter_hz: null
  series_mohm: null
  membrane_pf: null
  driving_mv: null
  latency_ms: null
  rundown: null
  memory: null
  recovery_ms: null
  holding: null
  drift: null
  hum: null
  hum_hz: null
  preset:
    model: opsin4
    values: {}
    printed: {}
    unit: ''
hardware:
  repeats: 2
  dark_gap_ms: 2000.0
  rig: virtual
stimulus:
  duration_ms: 120
  dt_ms: 1
  step_ms: 2.0
  lead_ms: 20.0
  low: 0.0
  high: 10.0
  rest: 0.0
  energy_floor: 0.01
fit:
  optimizer: lm
  starts: 8
  blind: false
  artefacts: auto
  delay: false
  offset: false
  gain: false
  adam_steps: 200
  learning_rate: 0.02
  solver: auto
  method: auto
amplifier:
  filter_hz: null
  series_mohm: null
  membrane_pf: null
  max_lag_ms: 0.5
design:
  method: gradient
  amplitude_cost: 0.05
  memory_cost: 0.1
  memory: 5
  starts: 16
  iterations: 60
  criterion: refit
  contest: joint
  sharpen: 0
live: null
live_port: 0
