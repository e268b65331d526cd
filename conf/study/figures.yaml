# @package _global_
# The paper's figures.
study:
  adaptive: pinn
  general: null # a saved pinn_general; null trains one
mcmc:
  num_chains: 1
  num_samples: 2000
  warmup_steps: 500
sampler:
  target_accept_prob: null # 0.234, 0.574 or 0.65
  subchain_length: 1
