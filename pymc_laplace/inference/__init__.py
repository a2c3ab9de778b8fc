"""Profiles, tests, resampling and residuals."""
