"""A posterior from few evaluations: the variance parameters are covered, and the rest follows."""
