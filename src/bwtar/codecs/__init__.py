"""Pipelines, filters and the choice between them, for one block at a time.

A threshold that does not say what it was measured on was set by trial on data that was not
recorded. No threshold is part of the format.
"""
