"""What the deflate codec and its kernels share (spec/deflate.md)."""

WINDOW = 1 << 15
MAX_TOKENS = 1 << 21  # in a block

# The matcher's levels. Those from 1 to 9 are zlib's.
NO_MATCHES, LAST_SKIPPING, GREEDY, RUNS = 0, 3, 10, 11
LEVEL_COUNT = 12
WHOLE_WINDOW = 16  # as `window_bits`: matches reach back as far as deflate allows
WINDOW_MARGIN = 262  # zlib leaves this much of its window for the bytes ahead

# The scratch memory of a kernel: hash chains, counters, and then a word for each token of a block.
CHAIN_BYTES = 8 << 16
COUNTER_BYTES = 32 << 10

# What `inflate` says of a piece, each in an I64.
END_BIT, BLOCKS, IS_LAST, FARTHEST, SHORTEST, FIRST_TOKENS, FORGETS, EFFORT = range(8)
FACT_COUNT = 8

# What `find` says that it has found, in the low bits of its result.
GZIP, ZIP, PNG, PDF = range(4)
SIGNATURE_BITS = 2
