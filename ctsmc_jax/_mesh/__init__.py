"""Choosing the cells and the history that meet a tolerance."""
