"""The public calls that sweep a model over data, and their results."""
