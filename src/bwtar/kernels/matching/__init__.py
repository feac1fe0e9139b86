"""Finds what is alike, and what is the same, across the whole input."""
