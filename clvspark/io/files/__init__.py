"""From files to frames: listing them, telling their format and layout, and reading them."""
