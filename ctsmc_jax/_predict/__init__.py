"""What a chain implies with no data."""
