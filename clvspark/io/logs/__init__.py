"""From a table of orders, in whatever layout, to typed rows that are each used, left out or rejected."""
