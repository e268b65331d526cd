"""Solves in, a differentiable map out. It knows no posterior."""
