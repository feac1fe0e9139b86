"""What commands do with an archive's members."""
