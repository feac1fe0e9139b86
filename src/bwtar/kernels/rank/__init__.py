"""The `rank` pipeline."""
