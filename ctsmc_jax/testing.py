"""Random models to experiment with, and checks for a law or an emission of your own."""

from ._paper.experiments import markov_approximation, random_data, random_model

__all__ = ["markov_approximation", "random_data", "random_model"]
