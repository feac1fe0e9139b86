"""The kernel language, its compiler and cache, and the buffers that kernels work on."""
