"""The methods of the paper as it gives them. They share no numerics with the main engine."""
