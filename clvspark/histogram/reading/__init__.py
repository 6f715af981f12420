"""Reading tables of cohort histograms as people write them."""
