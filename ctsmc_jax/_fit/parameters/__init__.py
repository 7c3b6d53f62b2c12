"""A model's free parameters: their names, constraints and scales."""
