# @package _global_
# tasks: identify
# How noise on the voltage biases least squares, and what instruments leave of that.
study: voltage_noise
realisations: 5
