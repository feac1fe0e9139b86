"""Where an archive's bytes come from and go to."""
