"""A set of positions that is filled in any order and emptied in ascending order.

It is a tree of 64-bit words. A leaf has a bit for each position, and any other word a bit for each
child that is not zero, so emptying costs time for the members only, however few they are.
"""

from bwtar.native.lang import I64, U32, inline, routine
from bwtar.native.scalar import fill_bytes, trailing_zeros, wrapping_sub

WORD_BITS = 64
_SHIFT = 6
_MASK = WORD_BITS - 1

# A set begins with its number of levels and with where each level starts, leaves first.
_LEVELS, _STARTS = 0, 1
_HEADER_WORDS = 8


@routine
def start_set(words: I64, last_position: int) -> None:
    """Make an empty set in `words`, of which it needs `last_position // 63 + 16`."""
    levels, used, last_word = 0, _HEADER_WORDS, last_position
    while levels < 2 or last_word:
        last_word >>= _SHIFT
        words[_STARTS + levels] = used
        used += last_word + 1
        levels += 1
    words[_LEVELS] = levels
    fill_bytes(words + _HEADER_WORDS, 0, 8 * (used - _HEADER_WORDS))


@inline
def is_empty(words: I64) -> bool:
    return words[words[_STARTS + words[_LEVELS] - 1]] == 0


@inline
def insert(words: I64, position: int) -> None:
    leaf = position >> _SHIFT
    words[_HEADER_WORDS + leaf] |= 1 << (position & _MASK)
    # Leaves are left out of the test, as they are slow to load and their being zero is a toss-up.
    child = leaf
    for level in range(1, words[_LEVELS]):
        word = words + words[_STARTS + level] + (child >> _SHIFT)
        before = word[0]
        word[0] = before | 1 << (child & _MASK)
        if before:
            break
        child >>= _SHIFT


@inline
def _take_leaf(words: I64) -> int:
    """Unlink the first leaf that is not zero from the levels above, and return its number."""
    leaf = 0
    for level in range(words[_LEVELS] - 1, 0, -1):
        leaf = leaf << _SHIFT | trailing_zeros(words[words[_STARTS + level] + leaf])
    child = leaf
    for level in range(1, words[_LEVELS]):
        child >>= _SHIFT
        word = words + words[_STARTS + level] + child
        word[0] &= wrapping_sub(word[0], 1)
        if word[0]:
            break
    return leaf


@inline
def take_lowest(words: I64, out: U32, wanted: int) -> int:
    """Move the lowest members to `out` and count them: all, or `wanted` and under 64 more."""
    count = 0
    while count < wanted and not is_empty(words):
        leaf = _take_leaf(words)
        bits = words[_HEADER_WORDS + leaf]
        words[_HEADER_WORDS + leaf] = 0
        while bits:
            out[count] = leaf << _SHIFT | trailing_zeros(bits)
            bits &= wrapping_sub(bits, 1)
            count += 1
    return count
