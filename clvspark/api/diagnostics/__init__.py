"""Models set against data: the figures behind validation, the plots and the report."""
