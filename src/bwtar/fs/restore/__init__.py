"""Entries to disk: inside one folder, and nowhere else."""
