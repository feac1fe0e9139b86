"""Pipelines, filters and the choice between them, for one block at a time."""
