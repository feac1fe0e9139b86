"""Frames, tables and the index: bytes to records and back."""
