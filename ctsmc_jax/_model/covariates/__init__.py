"""How covariates and time act on a model: effects on hazards, regression, and trends."""
