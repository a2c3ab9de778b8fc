"""What a model implies about its data, by which two models are compared."""
