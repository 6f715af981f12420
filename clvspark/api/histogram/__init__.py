"""The model of cohort histograms, which needs no customer-level data."""
