"""What data mean under a model: the indicators that it needs, and the jumps among tied rows."""
