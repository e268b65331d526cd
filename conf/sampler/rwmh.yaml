# @package _global_
sampler:
  name: rwmh
  target_accept_prob: 0.234
