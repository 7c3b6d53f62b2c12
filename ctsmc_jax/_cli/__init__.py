"""The command line: its arguments, the model file, and what it writes."""
