"""Kernels that do file work in batches, by system calls."""
