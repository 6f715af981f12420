"""From tables of covariates and a summary to the rows that the models read."""
