"""Dictionary coders: `lzw-fp` and `fpa`."""
