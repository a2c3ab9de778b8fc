"""`sample`: the posterior by independence Metropolis, or by NUTS where that does not cope."""
