"""The long table in memory: its visits, its clock, its labels, and parts of it."""
