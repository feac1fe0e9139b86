"""One module for each page in spec/pipelines."""
