"""Chooses a block's filters and pipeline by measuring."""
