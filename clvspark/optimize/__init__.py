"""The optimiser, standard errors, pooling and the bootstrap. Knows no model by name."""
