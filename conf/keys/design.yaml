# @package design
method: auto  # gradient (ascent with box projection), auto (coordinate exchange first, for schemes) or ipopt
amplitude_cost: 0.05  # the share of the separation that full power throughout costs
memory_cost: 0.1  # the same, for overlap with each remembered stimulus
memory: 5  # how many earlier stimuli are remembered
starts: 16  # how many random stimuli to start from
iterations: 60  # the steps from each start
criterion: refit  # separation (Eq. 7), refit (what refitting would leave of it) or precision (of the parameters)
contest: joint  # in a loop: joint, for all unbeaten candidates at once, or tournament, two at a time
sharpen: 0  # in a loop: further recordings after a win, designed to pin down the winner's parameters
