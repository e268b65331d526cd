# @package _global_
# The solver on a coarser grid, with its adjoint.
surrogate:
  name: coarse
