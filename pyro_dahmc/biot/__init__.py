"""The fin problem: its Chebyshev basis, prior, solver, PDE losses and Pyro model."""
