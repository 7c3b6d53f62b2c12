"""The search for a maximum, and what can be said of its end."""
