"""What a user declares: waiting laws, chains, emissions and the model."""
