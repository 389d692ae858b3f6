# @package _global_
# The run folder is the only record.
