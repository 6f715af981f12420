"""From fitted models to the values of customers, cohorts, prospects and scenarios."""
