"""From cells to dates, numbers and text. The rules are written once, for Spark and for pandas."""
