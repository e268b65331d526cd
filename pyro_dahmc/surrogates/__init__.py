"""Finding where the posterior is, and training there. It knows no heat."""
