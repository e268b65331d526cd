"""From a logger file to a table. It imports no torch."""
