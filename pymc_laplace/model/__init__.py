"""A declared model, read back as NumPy functions of its variables."""
