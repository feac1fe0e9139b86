"""The constants of the `rank` bitstream that both Python and the kernels need."""

SYMBOLS = 32
PIECE = 1 << 15  # a longer run is cut into pieces of this length, and a rest
CHUNK = 1 << 17  # runs between restarts of the entropy coder
MODEL_BYTES = 1 << 18

# The number of raw bits that follow each symbol. The first symbol stands for 1.
RANK_BITS = (*[0] * 12, 1, 1, 1, 1, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 5, 5, 5, 4, 4)
LENGTH_BITS = (*[0] * 12, 1, 1, 2, 2, 2, 2, 4, 4, 5, 5, 6, 6, 8, 9, 10, 11, 12, 13, 14, 0)
