"""Converts between tar, zip and bwtar: a source is read whole into a spool, then written out."""
