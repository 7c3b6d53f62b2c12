"""Whole paths on the host, in float64 NumPy: their density, their search and their draws."""
