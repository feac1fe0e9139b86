"""The Burrows-Wheeler transform: the top level of the suffix sorter, whose symbols are bytes.

Most data has few distinct phrases (see `lms.py`). So a cache first finds an earlier copy of
nearly every phrase, and only the others are sorted to name them. When the names have been sorted,
the last pass also reads just one copy of each phrase, and so seldom waits for memory.
"""

from bwtar.kernels.bwt.byte_induction import BOUNDS, STATE_CELLS, TRACKED, chain_rows, induce_bytes
from bwtar.kernels.bwt.lms import AHEAD, find_valleys, look_up, name_phrases
from bwtar.kernels.bwt.sais import MARGIN, sort_suffixes
from bwtar.kernels.primitives.bit_sets import list_members, next_member, set_words, without_lowest
from bwtar.kernels.primitives.byte_counts import count_bytes
from bwtar.native.lang import I32, I64, U8, U32, address, cast, inline, kernel, routine, stack
from bwtar.native.scalar import (
    bit_length,
    choose,
    copy_bytes,
    count_ones,
    fill_bytes,
    prefetch_for_write,
    shift_right,
    trailing_zeros,
    unlikely,
    wrapping_mul,
)
from bwtar.native.vector import U8x64

_MAX_CACHE_BITS = 17
_NO_KEY = 0
_BATCH = 256
_HASH_FACTOR = 0x2545F4914F6CDD1D
_ALL_BOUNDS = 3 * BOUNDS


@routine
def _accumulate(counts: U32, first: int) -> None:
    """Turn 256 counts into the 257 bounds of their shares."""
    for byte in range(BOUNDS):
        counts[byte], first = first, first + counts[byte]


@inline
def _cache_entry(cache: I64, bits: int, key: int) -> I64:
    """A key and the start of a phrase that has it."""
    return cache + 2 * shift_right(wrapping_mul(key, _HASH_FACTOR), 64 - bits)


@inline
def _find_copies(text: U8, starts: I32, count: int, cache: I64, fresh: I32) -> int:
    """Replace the start of each phrase but the last by that of an earlier copy, if one is cached.

    Lists the starts of the phrases that had none in `fresh`, and returns their number. A phrase
    of up to 8 bytes is its own key: it cannot end in 0xFF, so inverted it shows its length.
    """
    bits = min(_MAX_CACHE_BITS, max(bit_length(count) - 3, 1))
    fill_bytes(cache, 0, 16 << bits)
    keys, found = stack(I64, _BATCH), 0
    for first in range(0, count - 1, _BATCH):
        batch, batch_size = starts + first, min(_BATCH, count - 1 - first)
        for index in range(batch_size):
            start, steps = batch[index], batch[index + 1] - batch[index]
            key = ~cast(I64, text + start)[0] & ~(-256 << (8 * steps & 63))
            keys[index] = key = choose(steps < 8, key, _NO_KEY)
            prefetch_for_write(_cache_entry(cache, bits, key))
        for index in range(batch_size):
            start, key = batch[index], keys[index]
            entry = _cache_entry(cache, bits, key)
            is_fresh = (entry[0] != key) | (key == _NO_KEY)
            batch[index] = entry[1] = choose(is_fresh, start, entry[1])
            entry[0] = key
            fresh[found] = start
            found += is_fresh
    fresh[found] = starts[count - 1]
    return found + 1


@inline
def _sow(text: U8, valleys: I64, fresh: I32, count: int, bounds: U32, seeds: U32) -> None:
    """Group the ends of the `fresh` phrases by byte, and fill in the bounds of seeds and starts."""
    seed_bounds, start_bounds = bounds + BOUNDS, bounds + 2 * BOUNDS
    fill_bytes(seed_bounds, 0, 8 * BOUNDS)
    start_bounds[text[fresh[count]]] = 1
    for index in range(count):
        start_bounds[text[fresh[index]]] += 1
        fresh[index] = next_member(valleys, fresh[index])
        seed_bounds[text[fresh[index]]] += 1
    _accumulate(seed_bounds, 0)
    _accumulate(start_bounds, 0)
    heads = stack(U32, 256)
    copy_bytes(heads, seed_bounds, 4 * 256)
    for index in range(count):
        byte = text[fresh[index]]
        seeds[heads[byte]] = fresh[index]
        heads[byte] += 1


@inline
def _choose_tokens(
    valleys: I64, size: int, stride_bits: int, names: I32, alphabet: int, copies: I32
) -> None:
    """Replace each phrase's name by the token for its end.

    That is the end of the first copy, unless the phrase holds the start of a chain.
    """
    fill_bytes(copies, 0x7F, 4 * alphabet)
    index, next_chain = -1, 0  # the text before the first valley has no name
    for word_index in range(set_words(size)):
        word = valleys[word_index]
        while word:
            end = 64 * word_index + trailing_zeros(word)
            if unlikely(end > next_chain):
                names[index] = end | TRACKED
                next_chain = (end - 1 >> stride_bits) + 1 << stride_bits
            else:
                prefetch_for_write(copies + names[index + AHEAD])
                name = names[index]
                names[index] = copies[name] = min(copies[name], end)
            index += 1
            word = without_lowest(word)


@inline
def _bound_seeds(text: U8, seeds: U32, count: int, bounds: U32) -> None:
    """Fill in the bounds of sorted seeds. Every valley is both a seed and a start."""
    low = 0
    for byte in range(BOUNDS):
        high = count
        while low < high:
            middle = low + high >> 1
            if text[seeds[middle] & ~TRACKED] < byte:
                low = middle + 1
            else:
                high = middle
        bounds[BOUNDS + byte] = bounds[2 * BOUNDS + byte] = low


@kernel
def transform(
    text: U8, size: int, column: U8, rows: U32, stride_bits: int, memory: I32, capacity: int
) -> int:
    """Write the last column, and the row of the suffix at each multiple of the stride.

    `column` has room for one byte more, and `memory` for `capacity` entries of scratch: 13/8 of
    `size`, and a part-full page for each queue and stack of `induce_bytes`.
    """
    state, bounds = stack(U32, STATE_CELLS), stack(U32, _ALL_BOUNDS)
    count_bytes(text, size, bounds)
    _accumulate(bounds, 1)
    valleys = cast(I64, memory)
    find_valleys(U8x64, text, size, valleys)
    count = -1
    for index in range(set_words(size)):
        count += count_ones(valleys[index])

    order = memory + 2 * set_words(size) + MARGIN
    names = order + (count + 2 * MARGIN & -2)
    spare = names + (count + MARGIN & -2)
    alphabet = 0
    if count:
        # Naming uses the same three arrays for other things, and leaves the names in the first.
        copies, starts, fresh = order, names, spare
        list_members(valleys, size, copies)
        found = _find_copies(text, copies, count, cast(I64, starts), fresh)
        _sow(text, valleys, fresh, found - 1, bounds, cast(U32, starts))
        induce_bytes(text, size, column, state, cast(U32, starts), bounds, stride_bits)
        alphabet = name_phrases(text, 1, size, valleys, starts, found, starts + found)
        look_up(copies, count, starts + found, 1)
        copy_bytes(names, copies, 4 * count)
        room = capacity - (address(names) - address(memory) >> 2)
        sort_suffixes(names, room, count, alphabet, order)

    _choose_tokens(valleys, size, stride_bits, names, alphabet, spare)
    look_up(order, count, names - 1, 0)
    _bound_seeds(text, cast(U32, order), count, bounds)
    induce_bytes(text, size | TRACKED, column, state, cast(U32, order), bounds, stride_bits)

    copy_bytes(rows, chain_rows(state), 4 * ((size - 1 >> stride_bits) + 1))
    column[0] = text[size - 1]
    copy_bytes(column + rows[0], column + rows[0] + 1, size - rows[0])
    return 0
