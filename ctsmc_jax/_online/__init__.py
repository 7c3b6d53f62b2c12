"""The filter one row at a time, in a state of fixed size."""
