"""What users declare in a PyMC model: the distribution, its Op, families and effects."""
