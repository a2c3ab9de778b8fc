"""Response distributions, each with the derivatives of its log-density in the predictor."""
