# @package _global_
# tasks: forecast
# The forecaster as Fehrman and Meliza published it.
claims: true
broadband: 0.0
train:
  form: paper
  units: 50
  dimension: 2
  threshold: 30.0
