"""filters/README.md."""

from collections.abc import Iterator

from fields import Fields
from verdicts import Damaged, within

MOST_STRETCHES = 4096


def signed(v: int, bits: int) -> int:
    half = 1 << (bits - 1)
    return (v + half) % (2 * half) - half


def word_at(data: bytearray, position: int) -> int:
    return int.from_bytes(data[position : position + 4], "little")


def word(value: int) -> bytes:
    return (value % 2**32).to_bytes(4, "little")


def same_size(filtered: bytes, size: int) -> bytearray:
    """A copy of the filtered bytes, for a filter that does not change their number."""
    if len(filtered) != size:
        raise Damaged("a filter that keeps the size has changed it")
    return bytearray(filtered)


def stretches(side: bytes, size: int) -> Iterator[tuple[int, int, Fields]]:
    """Each stretch's start and end, and the side data, from which the filter takes its fields."""
    fields = Fields(side, "a filter's side data")
    start = 0
    for _ in range(MOST_STRETCHES):
        end = start + within(fields.varint(), 1, size - start, "the length of a stretch")
        yield start, end, fields
        if end == size:
            fields.finish()
            return
        start = end
    raise Damaged(f"a filter has more than {MOST_STRETCHES} stretches")


def relative(field: int, position: int, bits: int) -> int:
    if field % 2**bits == 0:
        return 0
    if (field - position) % 2**bits == 0:
        return signed(-position, bits)
    return signed(field - position, bits)
