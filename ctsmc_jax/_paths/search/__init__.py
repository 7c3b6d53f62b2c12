"""The best path: dynamic programming on a grid of jump times, which are then moved off it."""
