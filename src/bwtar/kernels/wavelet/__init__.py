"""Wavelet trees: `wzip`, `wzip-rc` and searching."""
