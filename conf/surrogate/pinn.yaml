# @package _global_
# The paper's network, trained on the PDE residual around the posterior.
surrogate:
  name: pinn
  width: 256
  depth: 4
  steps: 8000
mcmc: # its gradients are dear
  num_chains: 4
  num_samples: 750
  warmup_steps: 200
