"""Random paths, from the chain alone or given the rows."""
