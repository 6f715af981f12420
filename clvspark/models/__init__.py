"""The mathematics, one file a family. NumPy and SciPy only."""
