"""Work on entries in packed columns."""
