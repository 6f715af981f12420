"""Reading tables of covariates, and attaching them to a summary."""
