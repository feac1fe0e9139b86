"""The sizes and names that the `cm` pipeline's two halves share (spec/pipelines/cm.md)."""

CONTEXTS = 12
MATCH_MODELS = 2
BUCKET_BYTES = 64
MODEL_BYTES = 1 << 20
CHOSEN_DEPTH = 12  # nodes of the tree that are this deep split in the middle

# What a context may be made of, besides the last eight bytes.
FEATURES = (
    NOTHING,
    TOKEN,
    LAST_WORD,
    EARLIER_WORD,
    SHAPE,
    LONG_SHAPE,
    MARKS,
    BRACKET,
    LINE,
    KEYWORD,
    ABOVE,
    AFTER_BYTE,
    AFTER_PAIR,
    RECORD,
    FIELD,
    ALIGNMENT,
    SITUATION,
) = range(17)

# A profile as kernels read it, in 64-bit words: for each context a mask and two features, then the
# feature that picks a set of weights, the match models' lengths, and the order of the bytes.
CONTEXT_WORDS = 3
SELECTOR = CONTEXTS * CONTEXT_WORDS
MATCH_LENGTHS = SELECTOR + 1
ORDER = MATCH_LENGTHS + MATCH_MODELS
PROFILE_WORDS = ORDER + 256


def bucket_count(size: int) -> int:
    return min(size // 2 + 256, 1 << 22)


def match_bits(size: int) -> int:
    """A match model's table has 2 to this power entries."""
    return min(size.bit_length(), 22)
