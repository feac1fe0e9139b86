"""Writes archives: from sources to a plan, to blocks, to frames."""
