"""The keys that people give, and the one that an archive has."""
