"""A torch function of one point, recorded once and replayed for a batch. It knows no Pyro."""
