# @package _global_
# A pinn's error and training time, from a general network and from random weights.
study:
  steps: [500, 2000]
  general: null # a saved pinn_general; null trains one
