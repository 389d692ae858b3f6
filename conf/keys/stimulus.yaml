# @package stimulus
duration_ms: 200.0  # its length, lead included
dt_ms: 0.1  # the sample step
step_ms: 2.0  # how long each level is held
lead_ms: 20.0  # the time at rest before it starts
low: 0.0  # the least input
high: 10.0  # the greatest input
rest: 0.0  # the input at rest
energy_floor: 0.01  # the least mean of (u - rest)^2, as a share of its largest possible value
