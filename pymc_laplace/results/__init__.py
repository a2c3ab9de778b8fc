"""`Fit` and `Posterior`, which only pass calls on."""
