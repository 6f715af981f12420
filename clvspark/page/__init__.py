"""What every HTML page and chart is made of."""
