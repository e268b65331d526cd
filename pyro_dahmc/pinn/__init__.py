"""The physics-informed networks."""
