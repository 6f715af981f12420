"""The HTML page and its plots, with the small aggregates that they are drawn from."""
