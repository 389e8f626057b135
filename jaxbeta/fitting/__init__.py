"""Maximum likelihood: likelihoods, the search for their best maximum, and results."""
