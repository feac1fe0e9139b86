"""The index: layers of sorted pages, and the states that they make up (spec/history.md)."""
