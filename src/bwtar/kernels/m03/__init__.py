"""The `m03` pipeline."""
