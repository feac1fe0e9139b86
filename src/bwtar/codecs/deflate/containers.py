"""Where a deflate stream starts in gzip, zip, PNG and PDF, and what follows it."""

import binascii
import struct
import zlib
from collections.abc import Iterator

from bwtar.bitstream.deflate_layout import GZIP, PDF, PNG, SIGNATURE_BITS, ZIP
from bwtar.native.buffers import Span
from bwtar.native.cache import Kernel

NO_CHECK, GZIP_CHECK, ZLIB_CHECK = range(3)
CHECK_COUNT = 3
CHECKS = {GZIP: GZIP_CHECK, ZIP: NO_CHECK, PNG: ZLIB_CHECK, PDF: ZLIB_CHECK}
ZLIB_HEADER = 2
MARK_SIZE = 10  # it takes this many bytes to know a mark
CHUNK_GAP = 12  # between two PNG chunks' data: a CRC, a length and a type

_HEADER_CRC, _EXTRA, _NAME, _COMMENT = 2, 4, 8, 16
_LONGEST_TEXT = 1024  # of a gzip header's name or comment

_find = Kernel("deflate.signatures.find")


def find_mark(data: Span | bytes, start: int, end: int) -> tuple[int, int] | None:
    """The position and the container of the first mark from `start` to `end`."""
    found = _find(data, start, end)
    return None if found < 0 else divmod(found, 1 << SIGNATURE_BITS)


def is_zlib_header(data: memoryview) -> bool:
    """As a whole file may start, such as an object of git's."""
    return len(data) > ZLIB_HEADER and data[0] == 0x78 and data[1] in b"\x01\x5e\x9c\xda"


def stream_start(data: memoryview, mark: int, container: int) -> int:
    """Where the stream would start, if the mark is a true one. That may be past the end."""
    if container == GZIP:
        return _after_gzip_header(data, mark)
    if container == ZIP:
        return mark + 30 + _number(data, mark + 26) + _number(data, mark + 28)
    line_end = 1 + (bytes(data[mark + 4 : mark + 5]) == b"\r") if container == PDF else 0
    return mark + 4 + line_end + ZLIB_HEADER


def _number(data: memoryview, position: int, size: int = 2) -> int:
    return int.from_bytes(data[position : position + size], "little")


def _after_gzip_header(data: memoryview, mark: int) -> int:
    flags, position = _number(data, mark + 3, 1), mark + 10
    if flags & _EXTRA:
        position += 2 + _number(data, position)
    for text in _NAME, _COMMENT:
        if flags & text:
            position += bytes(data[position : position + _LONGEST_TEXT]).find(0) + 1
    return position + (2 if flags & _HEADER_CRC else 0)


def chunk_size(data: memoryview, mark: int) -> int:
    """Of the PNG chunk whose type is at `mark`."""
    return int.from_bytes(data[max(mark - 4, 0) : mark], "big")


def chunk_runs(data: memoryview, start: int, size: int) -> Iterator[memoryview]:
    """The `size` bytes at `start`, which end a PNG chunk, and the data of the next IDAT chunks."""
    while True:
        yield data[start : start + size]
        start += size + CHUNK_GAP
        if bytes(data[start - 4 : start]) != b"IDAT":
            return
        size = chunk_size(data, start - 4)


def check_value(check: int, plain: bytes | memoryview) -> bytes:
    """What follows a stream."""
    if check == GZIP_CHECK:
        return struct.pack("<II", binascii.crc32(plain), len(plain))
    return struct.pack(">I", zlib.adler32(plain)) if check == ZLIB_CHECK else b""
