"""From scores to decisions: cohorts by month, the revenue of the whole business, payback, and single customers."""
