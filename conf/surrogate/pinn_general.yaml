# @package _global_
# The paper's network, trained once over a fixed box of coefficients.
surrogate:
  name: pinn_general
  width: 256
  depth: 4
  steps: 8000
mcmc: # its gradients are dear
  num_chains: 4
  num_samples: 750
  warmup_steps: 200
