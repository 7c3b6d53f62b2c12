"""Checks of a fit: residuals, prevalence, and the comparison of two fits."""
