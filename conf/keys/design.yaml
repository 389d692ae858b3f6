# @package design
method: gradient  # gradient (ascent with box projection) or ipopt
amplitude_cost: 0.05  # the share of the separation that full power throughout costs
memory_cost: 0.1  # the same, for overlap with each remembered stimulus
memory: 5  # how many earlier stimuli are remembered
starts: 16  # how many random stimuli to start from
iterations: 60  # the steps from each start
