"""Kernels, the delayed-acceptance step, Laplace and checkpoints. Knows no heat and no networks."""
