"""What happens between `fit` and the optimiser."""
