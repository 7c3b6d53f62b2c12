"""The JSON format of saved models and fits."""
