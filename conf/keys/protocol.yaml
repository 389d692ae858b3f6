# @package hardware
repeats: 5  # how many times each stimulus is played and averaged
dark_gap_ms: 2000.0  # the dark time after each repeat
