"""One module for each page in spec/filters."""
