"""From a formula and a data frame to a PyMC model, and from a new frame to a prediction."""
