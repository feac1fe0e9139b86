"""Reads and writes tar files."""
