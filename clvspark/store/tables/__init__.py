"""Each table's declaration: its columns, their types and their meaning."""
