# @package _global_
sampler:
  name: mala
  target_accept_prob: 0.574
