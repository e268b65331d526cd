# @package _global_
sampler:
  name: da_mala
  target_accept_prob: 0.574
