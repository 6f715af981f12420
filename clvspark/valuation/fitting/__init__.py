"""From a summary to fitted models: the rows that the optimiser passes over, and which cohorts stand alone."""
