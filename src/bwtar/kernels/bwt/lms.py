"""Cuts a text into phrases and names them: what every level of the suffix sorter shares.

A suffix *rises* if it is smaller than the next one, and otherwise *falls* (Nong, Zhang and Chan's S
and L types). A *valley* is a rising suffix after a falling one (their LMS), and the end of the text
counts as the last. A *phrase* runs from one valley to the next, both included. Once each phrase is
replaced by its rank, its *name*, sorting the suffixes of the names sorts the valleys.
"""

from typing import Any

from bwtar.kernels.primitives.bit_sets import add_member, next_member, set_words
from bwtar.native.lang import I32, I64, U8, inline, routine
from bwtar.native.scalar import prefetch, prefetch_for_write, shift_right, trailing_zeros
from bwtar.native.vector import U8x32, load, mask_bits

AHEAD = 64  # entries between a prefetch and its use; arrays can be read this far past their ends
POSITION = (1 << 30) - 1  # the bits of an entry that are not marks


@inline
def find_valleys(shape: Any, text: Any, size: int, valleys: I64) -> None:
    """Fill the set of valleys. `shape` is a vector of 64 of the text's symbols."""
    last = size - 1
    valleys[size >> 6] = 0
    inside = (1 << (last & 63)) - 1  # the last symbol falls, whatever lies after it
    later = 0
    for back in range(set_words(last)):
        index = (last >> 6) - back
        here, after = load(shape, text + 64 * index), load(shape, text + 64 * index + 1)
        level = mask_bits(here == after) & inside
        rising = mask_bits(here < after) & inside | level & later << 63
        for doubling in range(6):  # a run of equal symbols takes the type of its last
            rising |= level & shift_right(rising, 1 << doubling)
            level &= shift_right(level, 1 << doubling)
        valleys[index] = rising & ~(rising << 1)
        if back:
            valleys[index + 1] &= ~shift_right(rising, 63)
        later, inside = rising, -1
    valleys[0] &= ~1
    add_member(valleys, size)


@inline
def _same_bytes(first: U8, second: U8, size: int) -> bool:
    offset = 0
    while True:
        differences = mask_bits(load(U8x32, first + offset) != load(U8x32, second + offset))
        matched = trailing_zeros(differences | 1 << 32)
        if min(matched, size - offset - 1) < 32:
            return offset + matched >= size
        offset += 32


@routine
def name_phrases(
    text: U8, width: int, size: int, valleys: I64, starts: I32, count: int, names: I32
) -> int:
    """Set `names[start // 2]` for the sorted phrases at `starts`, and count the distinct ones.

    The text has `size` symbols of `width` bytes.
    """
    name, previous, previous_length = -1, 0, 0
    for index in range(count):
        coming = starts[index + AHEAD]
        prefetch(text + width * coming)
        prefetch(text + width * coming + 31)
        prefetch(valleys + (coming >> 6))
        prefetch_for_write(names + (coming >> 1))
        start = starts[index]
        end = next_member(valleys, start)
        length = (end - start + 1) * (end < size)  # the last phrase is like no other
        shared = width * min(length, previous_length)
        same = _same_bytes(text + width * start, text + width * previous, shared)
        name += (length != previous_length) | (length == 0) | (not same)
        names[start >> 1] = name
        previous, previous_length = start, length
    return name + 1


@routine
def look_up(entries: I32, count: int, table: I32, shift: int) -> None:
    """Replace each entry, less its marks and its `shift` low bits, by what `table` has there."""
    for index in range(count):
        prefetch(table + ((abs(entries[index + 2 * AHEAD]) & POSITION) >> shift))
        entries[index] = table[(abs(entries[index]) & POSITION) >> shift]
