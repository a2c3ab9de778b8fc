"""A file for each family and each effect that users can declare."""
