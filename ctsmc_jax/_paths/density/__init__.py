"""The joint density of a path and the rows: hazards, covariates, readings and the first stay."""
