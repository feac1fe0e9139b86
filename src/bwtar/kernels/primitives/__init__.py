"""Small data structures that several stages use."""
