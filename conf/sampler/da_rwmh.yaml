# @package _global_
sampler:
  name: da_rwmh
  target_accept_prob: 0.234
