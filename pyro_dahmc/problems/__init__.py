"""Models as inverse problems: parameters for a solver, and an energy from its predictions."""
