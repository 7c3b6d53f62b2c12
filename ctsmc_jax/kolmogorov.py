"""Kolmogorov's forward and backward equations with memory, and their kernel."""

from ._paper.kolmogorov import Backward, Forward, backward, forward
from ._paper.renewal import MemoryKernel, memory_kernel

__all__ = ["Backward", "Forward", "MemoryKernel", "backward", "forward", "memory_kernel"]
