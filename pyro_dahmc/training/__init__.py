"""From the prior to a trained surrogate: search, rounds and audit. It knows no heat."""
