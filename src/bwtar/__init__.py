"""A parallel block-sorting archiver."""
