"""Reading what users bring: sources, files, and the text in their cells."""
