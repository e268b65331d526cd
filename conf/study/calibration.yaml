# @package _global_
# Simulation-based calibration, with a modest prior and a small grid.
study:
  count: 200
  shard: 0 # with -m, sweep this over range(shards)
  shards: 1
prior:
  mean: 45.0
  sd: 15.0
  degree: 3
noise:
  shape: 10.0
  rate: 500.0
solver:
  nt: 41
  nx: 29
surrogate:
  width: 32
  steps: 150
  solves: 500
mcmc:
  num_samples: 60
  warmup_steps: 60
