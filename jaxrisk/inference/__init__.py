"""Maximum likelihood, the delta method, likelihood intervals and Bayesian models, each for one sample."""
