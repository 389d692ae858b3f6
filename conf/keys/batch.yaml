# @package _global_
device: cpu  # cpu, or cuda: all runs as one batch on the scan solver; may change on resume
dtype: float64  # the precision of scan's trajectories: float64 or float32
