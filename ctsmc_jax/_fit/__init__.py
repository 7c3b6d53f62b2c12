"""Free parameters, starting values, the optimiser, uncertainty and the summary."""
