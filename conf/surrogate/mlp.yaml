# @package _global_
# A network fitted to solver outputs.
surrogate:
  name: mlp
