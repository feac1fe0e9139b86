"""Side data that cuts a block into stretches, each with its own way (spec/filters/README.md)."""

from collections.abc import Callable
from typing import TypeVar

from bwtar.bitstream import varint
from bwtar.errors import CorruptError
from bwtar.native.buffers import Span

MAX_STRETCHES = 4096

_Way = TypeVar("_Way")


def parse(
    side: bytes, filtered: Span, data: Span, read_way: Callable[[varint.Cursor, int], _Way]
) -> list[tuple[int, _Way]]:
    """Each stretch's length and way. `read_way` is given the cursor and the length."""
    cursor = varint.Cursor(side, "a filter's list of stretches")
    stretches: list[tuple[int, _Way]] = []
    left = len(data)
    while left and len(stretches) < MAX_STRETCHES and (length := cursor.number(left)):
        stretches.append((length, read_way(cursor, length)))
        left -= length
    cursor.finish()
    if left or len(filtered) != len(data):
        raise CorruptError("a filter's stretches do not cover its block")
    return stretches
