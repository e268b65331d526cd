# @package _global_
# The paper's sampling: one chain, and 40 leapfrog steps whatever the step size.
mcmc:
  num_chains: 1
  num_samples: 10000
  warmup_steps: 10000
sampler:
  num_steps: 40
  subchain_length: 1
  target_accept_prob: null # each proposal's classical optimum: 0.234, 0.574 or 0.65
