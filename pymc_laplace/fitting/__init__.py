"""Maximum likelihood and REML: starts, the search, standard errors and checks."""
