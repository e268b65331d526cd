# @package _global_
# The paper's Table 1. budget=paper gives its numbers of draws and steps.
study:
  count: 5 # data sets
  shard: 0 # with -m, sweep this over range(shards)
  shards: 1
  surrogates: [pinn, pinn_general, pinn_operator, mlp, solver]
  proposals: [rwmh, mala, hmc]
  general: null # a saved pinn_general; null trains one
mcmc:
  num_chains: 1
  num_samples: 2000
  warmup_steps: 500
sampler:
  target_accept_prob: null # 0.234, 0.574 or 0.65
  subchain_length: 1
