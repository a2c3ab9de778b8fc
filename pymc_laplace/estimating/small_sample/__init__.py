"""The allowance for estimated variances: the restricted likelihood, and degrees of freedom."""
