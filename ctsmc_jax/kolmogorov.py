"""Kolmogorov's forward and backward equations with memory, and their kernel."""

from ._paper.kolmogorov import backward, forward
from ._paper.renewal import memory_kernel

__all__ = ["backward", "forward", "memory_kernel"]
