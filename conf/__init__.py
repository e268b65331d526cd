"""The default settings, as Hydra configs."""
