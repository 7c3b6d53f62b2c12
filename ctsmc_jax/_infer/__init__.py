"""The verbs: likelihood, marginals, currents, paths, prediction and simulation."""
