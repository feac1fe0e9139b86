"""One module per pipeline. The registry imports each on first use."""
