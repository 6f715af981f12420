"""Summarising again only the customers whose rows have changed."""
