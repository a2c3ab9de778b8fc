"""Copies of any prior: independent between groups, and autoregressive over time."""
