# @package _global_
# A network for the whole field, trained on the PDE residual.
surrogate:
  name: pinn_operator
  steps: 4000
