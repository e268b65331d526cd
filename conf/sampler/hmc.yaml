# @package _global_
sampler:
  name: hmc
  target_accept_prob: 0.65
