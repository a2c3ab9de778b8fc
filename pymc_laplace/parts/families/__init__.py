"""One file for each family, as users declare it."""
