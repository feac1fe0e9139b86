"""Sorts the suffixes of a text of names by induction (SA-IS), in linear time.

Each level picks some of its suffixes, has the next level sort them, and derives the order of the
rest. It picks either its valleys (`lms.py`) or, where many symbols occur only once, the
suffixes that their first symbol does not settle. All levels share one `order` array.
"""

from bwtar.kernels.bwt.lms import AHEAD, POSITION, find_valleys, look_up, name_phrases
from bwtar.kernels.primitives.bit_sets import add_member, complement, list_members, set_words
from bwtar.native.lang import I32, I64, U8, address, cast, inline, routine, stack
from bwtar.native.scalar import (
    choose,
    copy_bytes,
    fill_bytes,
    prefetch,
    prefetch_for_write,
    unlikely,
)
from bwtar.native.vector import Vector

MARGIN = 4 * AHEAD  # free entries on both sides of every array
_MIN_REACH, _MAX_REACH = 4, 2048  # the rows that one batch of suffixes is picked from
_NEAR, _FAR = 24, 48  # how early a row and a bucket are prefetched
_BATCH = _MAX_REACH + MARGIN
_VALLEY = POSITION + 1  # marks an entry of `order`

# A level's record. Its text, its two sets and the next level lie in this order in memory.
_TEXT, _SIZE, _ALPHABET, _SKIPS_UNIQUE, _FIELDS = range(5)
_RECORDS = 64 * _FIELDS  # at least every second level halves the text
_LEVELS_MARGIN = 64 * 4 * MARGIN


class _I32x64(Vector, bits=32, lanes=64, signed=True): ...


@inline
def _layout(text: I32, size: int) -> tuple[I64, I64, I32]:
    """A level's set of picked suffixes, its set of bucket starts, and the memory after them."""
    picked = cast(I64, text + (size + MARGIN & -2))
    bounds = picked + set_words(size)
    return picked, bounds, cast(I32, bounds + set_words(size)) + MARGIN


@routine
def _find_bounds(text: I32, size: int, alphabet: int, counts: I32, bounds: I64) -> None:
    fill_bytes(counts, 0, 4 * alphabet)
    for position in range(size):
        prefetch_for_write(counts + text[position + AHEAD])
        counts[text[position]] += 1
    fill_bytes(bounds, 0, 8 * set_words(size))
    row = 0
    for symbol in range(alphabet):
        add_member(bounds, row)
        row += counts[symbol]
    add_member(bounds, size)


@inline
def _bucket_ends(bounds: I64, size: int, buckets: I32) -> I32:
    list_members(bounds, size, buckets)
    return buckets + 1


@inline
def _prefetch_symbols(text: I32, suffix: int) -> None:
    prefetch(text + suffix)
    prefetch(text + suffix - 1)  # one time in 16, on another cache line


@inline
def _prefetch_places(text: I32, near: int, far: int, buckets: I32, order: I32) -> None:
    """Fetch the bucket for a suffix that is `far` from its turn, and the row for one `near` it."""
    prefetch_for_write(buckets + text[far])
    prefetch_for_write(order + buckets[text[near]])


@routine
def _place_batch(text: I32, batch: I32, count: int, ends: I32, order: I32) -> None:
    """Put the suffixes at the ends of their buckets, keeping their order."""
    for back in range(count):
        here = batch + count - 1 - back
        prefetch(text + here[-2 * AHEAD])
        _prefetch_places(text, here[-_NEAR], here[-_FAR], ends, order)
        symbol = text[here[0]]
        ends[symbol] -= 1
        order[ends[symbol]] = here[0]


@routine
def _place_unsorted(text: I32, size: int, members: I64, ends: I32, order: I32) -> None:
    """Put the suffixes in a set at the ends of their buckets."""
    batch = stack(I32, _BATCH) + MARGIN
    fill_bytes(batch - MARGIN, 0, 4 * MARGIN)
    for start in range(0, size, _MAX_REACH):
        last = min(size - start, _MAX_REACH - 1)
        count = list_members(members + (start >> 6), last, batch) + (start + last < size)
        for index in range(count):
            batch[index] += start
        _place_batch(text, batch, count, ends, order)


@inline
def _place_sorted(text: I32, size: int, count: int, ends: I32, order: I32) -> None:
    """Move the first `count` entries to the ends of their buckets, and clear the other rows."""
    batch = stack(I32, _BATCH) + MARGIN
    fill_bytes(order + count, 0, 4 * (size - count))
    while count:
        taken = min(count, _MAX_REACH)
        count -= taken
        copy_bytes(batch - MARGIN, order + count - MARGIN, 4 * (taken + MARGIN))
        fill_bytes(order + count, 0, 4 * taken)
        _place_batch(text, batch, taken, ends, order)


@inline
def _place(text: I32, suffix: int, buckets: I32, rising: bool) -> tuple[int, int]:
    """Take the next row of the suffix's bucket. Returns it, and the entry that belongs there."""
    symbol = text[suffix]
    row = buckets[symbol] - rising
    buckets[symbol] = row + (not rising)
    if rising:
        return row, choose(text[suffix - 1] <= symbol, -suffix, suffix + _VALLEY)
    return row, choose(text[suffix - 1] < symbol, -suffix, suffix)


@inline
def _scan(text: I32, size: int, buckets: I32, order: I32, batch: I32, rising: bool) -> None:
    """Place the suffix before each entry that is for this pass, going down the rows if `rising`.

    Those entries are first picked from a stretch of rows, without a branch, so that all they will
    touch can be prefetched. A suffix that lands inside the stretch cuts it short.
    """
    sign, origin = (-1, size - 1) if rising else (1, 0)
    rows = order + origin
    start, reach = 0, _MIN_REACH
    while start < size:
        end, count = min(start + reach, size), 0
        for step in range(start, end):
            entry = batch[count] = sign * rows[sign * step]
            count += entry > 0
        batch[count] = 0
        for index in range(min(count, 2 * AHEAD)):
            _prefetch_symbols(text, batch[index] - 1)
        index = 0
        while index < count:
            _prefetch_symbols(text, batch[index + 2 * AHEAD] - 1)
            _prefetch_places(text - 1, batch[index + _NEAR], batch[index + _FAR], buckets, order)
            row, entry = _place(text, batch[index] - 1, buckets, rising)
            while unlikely(sign * (row - origin) < end):
                end -= 1
                count -= sign * rows[sign * end] > 0
            order[row] = entry
            index += 1
        start, reach = end, min(2 * (end - start) + _MIN_REACH, _MAX_REACH)


@routine
def _induce(text: I32, size: int, bounds: I64, buckets: I32, order: I32) -> None:
    """From the valleys in `order`, place the falling suffixes and then the rising ones.

    An entry is negated if the suffix before it rises, which leaves it to the second pass.
    """
    batch = stack(I32, _BATCH)
    fill_bytes(batch, 0, 4 * min(size + MARGIN, _BATCH))
    text[-1] = list_members(bounds, size, buckets)
    row, entry = _place(text, size - 1, buckets, False)
    order[row] = entry
    _scan(text, size, buckets, order, batch, False)
    _scan(text, size, _bucket_ends(bounds, size, buckets), order, batch, True)


@inline
def _pick_valleys(text: I32, size: int, order: I32) -> tuple[int, int]:
    """Write the names of the phrases as the next level's text. Returns its size and alphabet."""
    valleys, bounds, spare = _layout(text, size)
    find_valleys(_I32x64, text, size, valleys)
    fill_bytes(order, 0, 4 * size)
    _place_unsorted(text, size, valleys, _bucket_ends(bounds, size, spare), order)
    _induce(text, size, bounds, spare, order)
    count = 0
    for row in range(size):
        entry = order[row]
        order[count] = entry - _VALLEY
        count += entry > _VALLEY
    names = order + count
    alphabet = name_phrases(cast(U8, text), 4, size, valleys, order, count, names)
    look_up(spare, list_members(valleys, size, spare), names, 1)
    return count, alphabet


@inline
def _pick_unsettled(text: I32, size: int, counts: I32, picked: I64) -> int:
    """Pick, and count, the symbols that repeat and those just after them.

    A comparison of two suffixes ends at the first unique symbol, so it reads no others.
    """
    count, after_repeat, word = 0, 0, 0
    for position in range(size):
        prefetch(counts + text[position + AHEAD])
        repeats = choose(counts[text[position]] > 1, 1, 0)
        word = choose(position & 63 == 0, 0, word) | (repeats | after_repeat) << (position & 63)
        picked[position >> 6] = word
        count += repeats | after_repeat
        after_repeat = repeats
    picked[size >> 6] = choose(size & 63 == 0, 0, word) | 1 << (size & 63)
    return count


@inline
def _rename_picked(text: I32, size: int, alphabet: int, order: I32) -> int:
    """Write the picked symbols, numbered without gaps, as the next level's text."""
    picked, _, symbols = _layout(text, size)
    count = list_members(picked, size, symbols)
    names = order
    fill_bytes(names, 0, 4 * alphabet)
    for index in range(count):
        symbols[index] = text[symbols[index]]
        names[symbols[index]] = 1
    used = 0
    for symbol in range(alphabet):
        names[symbol], used = used, used + names[symbol]
    look_up(symbols, count, names, 0)
    return used


@inline
def _room_needed(size: int) -> int:
    """The most entries that a level and those below it use, if they all pick valleys."""
    return 2 * size + size // 8 + _LEVELS_MARGIN


@routine
def _descend(memory: I32, capacity: int, level: I64, may_skip: bool, order: I32) -> None:
    """Pick the level's suffixes, and fill in the next level's record."""
    text, size, alphabet = memory + level[_TEXT], level[_SIZE], level[_ALPHABET]
    picked, bounds, spare = _layout(text, size)
    below = level + _FIELDS
    below[_TEXT] = (address(spare) - address(memory)) >> 2
    _find_bounds(text, size, alphabet, spare, bounds)
    level[_SKIPS_UNIQUE] = False
    if may_skip and 3 * alphabet > size:
        count = _pick_unsettled(text, size, spare, picked)
        if 4 * count < 3 * size and below[_TEXT] + _room_needed(count) <= capacity:
            level[_SKIPS_UNIQUE] = True
            below[_SIZE], below[_ALPHABET] = count, _rename_picked(text, size, alphabet, order)
            return
    below[_SIZE], below[_ALPHABET] = _pick_valleys(text, size, order)


@routine
def _ascend(text: I32, size: int, skips_unique: int, order: I32) -> None:
    """Turn the next level's order into this level's."""
    picked, bounds, spare = _layout(text, size)
    count = list_members(picked, size, spare)
    look_up(order, count, spare, 0)
    ends = _bucket_ends(bounds, size, spare)
    _place_sorted(text, size, count, ends, order)
    if skips_unique:
        complement(picked, size)
        _place_unsorted(text, size, picked, ends, order)
    else:
        _induce(text, size, bounds, spare, order)


@inline
def sort_suffixes(memory: I32, capacity: int, size: int, alphabet: int, order: I32) -> None:
    """Fill `order` with the sorted suffixes, marked in ways that `look_up` ignores.

    The text is the first `size` of the `capacity` entries of `memory`, and the others are scratch:
    `_room_needed(size)` in all is enough. Every symbol below `alphabet` must occur.
    """
    fill_bytes(order - MARGIN, 0, 4 * MARGIN)
    levels = stack(I64, _RECORDS)
    levels[_TEXT], levels[_SIZE], levels[_ALPHABET] = 0, size, alphabet
    depth, may_skip = 0, True
    while levels[depth * _FIELDS + _SIZE]:
        level = levels + depth * _FIELDS
        _descend(memory, capacity, level, may_skip, order)
        depth, may_skip = depth + 1, not level[_SKIPS_UNIQUE]
    while depth:
        depth -= 1
        level = levels + depth * _FIELDS
        _ascend(memory + level[_TEXT], level[_SIZE], level[_SKIPS_UNIQUE], order)
