"""One module per filter. The registry imports each on first use."""
