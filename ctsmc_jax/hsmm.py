"""Hidden semi-Markov models on a grid: the classical even one, and the paper's adaptive one."""

from ._paper.adaptive import adaptive
from ._paper.discrete import discrete
from ._paper.solution import Solution

__all__ = ["Solution", "adaptive", "discrete"]
