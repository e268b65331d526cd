# @package _global_
# A network for the whole field, trained on the PDE residual.
surrogate:
  name: pinn_operator
  width: 128
  steps: 4000
