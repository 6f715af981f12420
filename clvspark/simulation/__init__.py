"""Simulated transaction logs of any size."""
