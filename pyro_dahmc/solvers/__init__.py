"""Users' solvers: their calls and their failures."""
