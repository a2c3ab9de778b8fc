"""One file for each effect, as users declare it."""
