# @package _global_
sampler:
  name: da_hmc
  target_accept_prob: 0.95
