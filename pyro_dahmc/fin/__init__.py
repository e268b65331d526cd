"""The fin equation, its prior, solver and Pyro model. It knows no settings."""
