"""The Markov chain, on arrays. It knows no Pyro."""
