"""The sampled model: the comparison with NUTS, recovered effects and diagnostics."""
