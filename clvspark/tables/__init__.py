"""Each table's declaration, which needs no Spark, and all Delta reading and writing."""
