"""Whole paths: the best one, posterior draws and simulations. All but the laws is in NumPy.

`density` scores a path, `search` finds the best, and `draw` samples. A path is a run of stays, and
`stays.py` keeps many of them in one flat table.
"""
