"""The layer over the Pareto/NBD that makes its forecasts hold on real customers. Each part can fall back."""
