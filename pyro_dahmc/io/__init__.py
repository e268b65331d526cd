"""Logger files in, results out."""
