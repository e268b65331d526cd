"""The settings, and each stage of the heat analysis."""
