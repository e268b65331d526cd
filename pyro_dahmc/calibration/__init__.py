"""Calibrating an executable against data, from a YAML file."""
