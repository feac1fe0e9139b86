"""Reads archives: by the index, or as a stream."""
