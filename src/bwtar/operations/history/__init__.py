"""What makes, lists and drops states: `snapshot`, `rm`, `log` and `prune`."""
