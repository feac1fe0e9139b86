"""Whole columns at once. One of `width` 8 is signed, and narrower ones are not.

Those that could lose a value's upper bits return whether they did.
"""

from bwtar.native.lang import I64, U8, U16, U32, cast, inline, kernel
from bwtar.native.scalar import wrapping_add


@inline
def _get(column: U8, width: int, place: int) -> int:
    if width == 8:
        return cast(I64, column)[place]
    if width == 4:
        return cast(U32, column)[place]
    return cast(U16, column)[place] if width == 2 else column[place]


@inline
def _put(column: U8, width: int, place: int, value: int) -> bool:
    if width == 8:
        cast(I64, column)[place] = value
    elif width == 4:
        cast(U32, column)[place] = value
    elif width == 2:
        cast(U16, column)[place] = value
    else:
        column[place] = value
    return width < 8 and value >> 8 * width != 0


@inline
def _overflows(left: int, right: int) -> bool:
    total = wrapping_add(left, right)
    return (left ^ total) & (right ^ total) < 0


@kernel
def gather(column: U8, width: int, order: I64, count: int, out: U8) -> int:
    for place in range(count):
        _put(out, width, place, _get(column, width, order[place]))
    return 0


@kernel
def scatter(column: U8, width: int, order: I64, count: int, values: U8, their_width: int) -> int:
    lost = False
    for place in range(count):
        lost |= _put(column, width, order[place], _get(values, their_width, place))
    return lost


@kernel
def offsets(column: U8, width: int, count: int, total: int, out: I64) -> int:
    lost, out[0] = False, total
    for place in range(count):
        value = _get(column, width, place)
        lost |= _overflows(total, value)
        total = wrapping_add(total, value)
        out[place + 1] = total
    return lost


@kernel
def plus(column: U8, width: int, count: int, more: int, out: U8, out_width: int) -> int:
    lost = False
    for place in range(count):
        value = _get(column, width, place)
        lost |= _overflows(value, more) | _put(out, out_width, place, wrapping_add(value, more))
    return lost


@kernel
def within(column: U8, width: int, count: int, least: int, most: int, out: U8) -> int:
    for place in range(count):
        out[place] = least <= _get(column, width, place) <= most
    return 0


@kernel
def marked(marks: U8, count: int, first: int, out: I64) -> int:
    found = 0
    for place in range(count):
        if marks[place]:
            out[found], found = first + place, found + 1
    return 0


@kernel
def ranges(firsts: I64, counts: U32, count: int, out: I64) -> int:
    found = 0
    for place in range(count):
        for step in range(counts[place]):
            out[found], found = firsts[place] + step, found + 1
    return 0
