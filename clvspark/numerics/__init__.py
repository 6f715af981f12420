"""Automatic derivatives, quadrature, special functions and sums that merge. Nothing here knows of customers."""
