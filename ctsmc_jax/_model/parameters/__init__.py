"""Every number of a model by name, for `fixed`, `tied`, `regression` and the summary."""
