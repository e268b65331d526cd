# @package _global_
# Laplace against MCMC, over many simulated truths.
study:
  count: 40
  shard: 0 # with -m, sweep this over range(shards)
  shards: 1
surrogate:
  steps: 400
  solves: 2000
mcmc:
  num_samples: 250
  warmup_steps: 100
