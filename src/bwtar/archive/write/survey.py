"""Looks into contents, to tell which are identical and which are alike."""

import collections
import contextlib
import zlib
from collections.abc import Iterator

import xxhash

from bwtar.fs.source import Reading, Source

TEXT, MACHINE_CODE, BINARY, COMPRESSED = range(4)
HEAD_SIZE = 4096
_PROFILE_SPOTS = 16
_PROFILE_SPOT_SIZE = 512

_TEXT_BYTES = bytes([7, 8, 9, 10, 12, 13, 27, *range(32, 256)])
_PROGRAMS = (b"\x7fELF", b"MZ", b"\xcf\xfa\xed\xfe", b"\xce\xfa\xed\xfe", b"!<arch>\n", b"\0asm")
_PACKED = (
    *(b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"(\xb5/\xfd", b"7z\xbc\xaf", b"PK\x03\x04"),
    *(b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"wOF2", b"OggS", b"fLaC"),
)


class Fingerprint:
    """A collision-proof digest of a content's data and holes."""

    def __init__(self) -> None:
        import hashlib

        self._data, self._holes = hashlib.sha256(), hashlib.sha256()
        self._end = 0

    def add(self, start: int, data: bytes | memoryview) -> None:
        if start != self._end:
            self._holes.update(b"%d-%d," % (self._end, start))
        self._data.update(data)
        self._end = start + len(data)

    def finish(self, size: int) -> bytes:
        self.add(size, b"")
        self._data.update(self._holes.digest())
        return self._data.digest()


def pieces(reading: Reading, view: memoryview) -> Iterator[tuple[int, memoryview]]:
    """The content, a piece at a time in `view`."""
    while reading.has_more():
        start, length = reading.read_into(view)
        yield start, view[:length]


def fingerprint(source: Source) -> bytes | None:
    """None if the content cannot be read, or is changing."""
    digest = Fingerprint()
    with contextlib.suppress(OSError), contextlib.closing(source.open()) as reading:
        for start, data in pieces(reading, memoryview(bytearray(min(reading.size, 1 << 18) or 1))):
            digest.add(start, data)
        return None if reading.has_changed() else digest.finish(reading.size)
    return None


def head(source: Source) -> bytes:
    """The first of its data. A failure to read is left for packing to report."""
    view = memoryview(bytearray(HEAD_SIZE))
    try:
        reading = source.open()
        try:
            return bytes(view[: reading.read_into(view)[1]])
        finally:
            reading.close()
    except OSError:
        return b""


def checksum(head: bytes) -> int:
    return xxhash.xxh3_64_intdigest(head)


def kind_of(head: bytes) -> int:
    if len(head.translate(None, _TEXT_BYTES)) <= len(head) // 64:
        return TEXT
    if head.startswith(_PROGRAMS):
        return MACHINE_CODE
    if head.startswith(_PACKED) or (len(head) > 512 and len(zlib.compress(head, 1)) > len(head)):
        return COMPRESSED
    return BINARY


def profile(source: Source) -> list[float]:
    """The share of each byte value, in samples from all over a large content."""
    counts: collections.Counter[int] = collections.Counter()
    view = memoryview(bytearray(_PROFILE_SPOT_SIZE))
    with contextlib.suppress(OSError), contextlib.closing(source.open()) as reading:
        for spot in range(_PROFILE_SPOTS):
            position = source.entry.size * (2 * spot + 1) // (2 * _PROFILE_SPOTS)
            counts.update(view[: reading.read_at(view, position)])
    # A power of two as the divisor keeps every sum exact, and so the same on every machine.
    return [counts[byte] / (_PROFILE_SPOTS * _PROFILE_SPOT_SIZE) for byte in range(256)]


def distance(left: list[float], right: list[float]) -> float:
    """From 0 for equal profiles to 1 for those with no byte in common."""
    return sum(abs(one - other) for one, other in zip(left, right, strict=True)) / 2
