"""One protocol for what is done to a pandas or a Spark frame, and the launcher of Spark."""
