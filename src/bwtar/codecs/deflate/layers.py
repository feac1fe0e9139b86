"""Frames a layer's groups (spec/deflate.md, "Layers").

A layer of one group, as most files give, costs one byte. A longer one ends with a directory.
"""

from collections.abc import Callable, Iterator

from bwtar.bitstream import varint
from bwtar.codecs.deflate.limits import MAX_DIRECTORY, MAX_GROUP, MAX_LAYERS
from bwtar.errors import CorruptError
from bwtar.records import Record

DAMAGED = "an unpacked form is damaged"
END = varint.pack(0)
_SIZE_BYTES = 4


class Tag(Record):
    """A layer's first byte."""

    depth: int  # how many more layers lie between what it rebuilds and the file
    is_long: bool

    def pack(self) -> bytes:
        return bytes([2 * self.depth + self.is_long])


class Listing(Record):
    """Of one group in a directory."""

    size: int
    rebuilt_size: int


def parse_tag(data: bytes, depth: int | None) -> Tag:
    """`depth` is what the layer around it has announced."""
    if not data or data[0] >= 2 * MAX_LAYERS or depth not in (None, data[0] // 2):
        raise CorruptError(DAMAGED)
    return Tag(data[0] // 2, bool(data[0] % 2))


def pack_directory(listings: list[Listing]) -> bytes:
    """What follows `END`."""
    return with_size(b"".join(varint.pack(*listing) for listing in listings))


def with_size(directory: bytes) -> bytes:
    return directory + len(directory).to_bytes(_SIZE_BYTES, "little")


def read_directory(read_at: Callable[[int, int], bytes], size: int) -> Iterator[Listing]:
    """Of the long layer of `size` bytes. There may be millions, which are checked at the end."""
    end = max(size - _SIZE_BYTES, 0)
    length = int.from_bytes(read_at(end, _SIZE_BYTES), "little")
    if not 0 < length <= min(end, MAX_DIRECTORY):
        raise CorruptError(DAMAGED)
    cursor, framed = varint.Cursor(read_at(end - length, length), "an unpacked form"), 0
    while cursor.position < length:
        listing = Listing(cursor.number(MAX_GROUP), cursor.number(MAX_GROUP))
        framed += framed_size(listing.size)
        yield listing
    if 1 + framed + len(END) + length != end:
        raise CorruptError(DAMAGED)


def framed_size(size: int) -> int:
    return len(varint.pack(size)) + size
