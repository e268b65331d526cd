"""Arrays, threads, files and checkpoints."""
