"""Disk to entries, and entries to disk."""
