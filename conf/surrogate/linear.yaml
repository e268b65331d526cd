# @package _global_
# The solver's tangent at the mode.
surrogate:
  name: linear
