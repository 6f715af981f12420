"""Forecasts set against held-out data."""
