"""Gives the writer unpacked forms in place of the files that hold deflate streams."""
