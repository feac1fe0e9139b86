"""Writing and reading whole archives: planning, workers, checks."""
