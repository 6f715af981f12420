"""Finding or starting a Spark session that has Delta Lake."""
