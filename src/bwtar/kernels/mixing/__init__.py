"""Context mixing: the `cm` pipeline (spec/pipelines/cm.md)."""
