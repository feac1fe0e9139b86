"""Finds the contents that look identical, and brings those that are alike together."""

import itertools
import operator
from array import array

from bwtar.bitstream.survey_sizes import SKETCH_CELLS
from bwtar.format.columns import (
    zeros,
)
from bwtar.native.buffers import Span, allocate
from bwtar.native.cache import Kernel

# Of a sketch's 16. Against 4, a threshold of 2 made three installed Pythons 1.8% smaller, but a
# Debian system's C headers 1.1% larger; 8 made the Pythons 0.7% larger.
_SHARED_CELLS = 4
_MOST_TABLE_BITS = 22

_find_firsts = Kernel("matching.likeness.find_firsts")
_order = Kernel("matching.likeness.order_by_likeness")


def repeats(keys: "array[int]") -> "tuple[array[int], array[int]]":
    """The places of the keys that have come before, and for each the place where it first came."""
    if len(keys) < 2:
        return array("q"), array("q")
    bits, firsts = (len(keys) * 3 // 2).bit_length(), zeros("q", len(keys))
    if not _find_firsts(keys, len(keys), allocate(4 << bits), bits, firsts):
        return array("q"), array("q")
    is_later = bytes(map(operator.ne, firsts, itertools.count()))
    later = array("q", itertools.compress(itertools.count(), is_later))
    return later, array("q", itertools.compress(firsts, is_later))


def by_likeness(items: "array[int]", sketches: Span) -> "array[int]":
    """The items, each moved behind an earlier one that is much like it, if there is one."""
    bits, out = min((SKETCH_CELLS * len(items)).bit_length() + 1, _MOST_TABLE_BITS), items[:]
    scratch = allocate(4 << bits), bits, allocate(12 * len(items))
    _order(sketches, items, len(items), _SHARED_CELLS, *scratch, out)
    return out
