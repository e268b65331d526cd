"""Pyro's side: the kernels, models as potentials, batched chains and ArviZ."""
