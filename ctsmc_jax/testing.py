"""Random models to experiment with, and checks for a law or an emission of your own."""

from ._model.conformance import check_emission, check_law
from ._paper.experiments import markov_approximation, random_data, random_model

__all__ = ["check_emission", "check_law", "markov_approximation", "random_data", "random_model"]
