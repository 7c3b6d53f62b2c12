"""Answers reached by other means than the library's own."""
