"""Whole archives: their frames, and how they are written and read."""
