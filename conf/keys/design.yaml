# @package design
method: gradient  # gradient (ascent with box projection) or ipopt
amplitude_cost: 0.0  # the weight against strong stimuli
memory_cost: 0.0  # the weight against stimuli like the last ones
memory: 5  # how many past stimuli that weight looks at
starts: 8  # how many starting stimuli to try
iterations: 100  # the most steps from each
