# @package _global_
sampler:
  name: da_nuts
  target_accept_prob: 0.85
