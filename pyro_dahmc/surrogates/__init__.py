"""Networks, training measures and the adaptive loop. Knows no heat."""
