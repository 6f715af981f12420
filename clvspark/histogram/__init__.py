"""Lifetime value from cohort histograms, which needs no customer-level data."""
