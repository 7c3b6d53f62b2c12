"""`ctsmc init`: a first model file, from what a table shows."""
