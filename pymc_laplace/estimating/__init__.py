"""From a model to its ML or REML estimate, with standard errors."""
