"""The sizes and names that the `cm` pipeline's two halves share (spec/pipelines/cm.md)."""

CONTEXTS = 12
MATCH_MODELS = 2
BUCKET_BYTES = 64
MODEL_BYTES = 576 << 10
CHOSEN_DEPTH = 12  # nodes of the tree that are this deep split in the middle

# What a context may be made of, besides the last eight bytes. The last picks weights instead.
FEATURES = (
    NOTHING,
    TOKEN,
    LAST_WORD,
    SHAPE,
    LONG_SHAPE,
    MARKS,
    LINE,
    ABOVE,
    CELL,
    CELL_ABOVE,
    AFTER_PAIR,
    RECORD,
    FIELD,
    SITUATION,
) = range(14)

# A plan, in 64-bit words, is a profile and the tables' sizes: for each context a mask and two
# features, the match models' shortest lengths, each symbol's byte, and the two results below.
CONTEXT_WORDS = 3
MATCH_LENGTHS = CONTEXTS * CONTEXT_WORDS
ORDER = MATCH_LENGTHS + MATCH_MODELS
BUCKETS, MATCH_BITS, PLAN_WORDS = range(ORDER + 256, ORDER + 259)


def bucket_count(size: int) -> int:
    return min(size // 2 + 256, 1 << 22)


def match_bits(size: int) -> int:
    """A match model's table has 2 to this power entries."""
    return min(size.bit_length(), 22)


def memory(size: int) -> int:
    return MODEL_BYTES + BUCKET_BYTES * bucket_count(size) + (4 * MATCH_MODELS << match_bits(size))
