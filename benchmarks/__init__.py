"""Benchmarks. `python -m benchmarks.speed` runs the library beside its peers."""
