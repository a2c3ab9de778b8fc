"""Prediction at new sites, labels and covariates."""
