"""The output: the declared tables, and reading and writing them in Delta Lake."""
