"""Whole paths: the best one, posterior draws and simulations.

`density` scores a path, `search` finds the best, and `draw` samples. A path is a run of stays, and
`stays.py` keeps many of them in one flat table. The host keeps those tables in NumPy, and hands
the arithmetic to the kernels that `batches.py` describes.
"""
