"""Writes parity, and mends from it (parity.md)."""
