"""The block, last byte first (spec/filters/reverse.md)."""

from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace

_PIECE = 1 << 16  # stays in the cache, and holds the GIL only briefly


def encode(data: Span, out: Span, work: Workspace) -> tuple[int, bytes]:
    _reverse(data, out)
    return len(data), b""


def decode(filtered: Span, side: bytes, data: Span, work: Workspace) -> None:
    if side or len(filtered) != len(data):
        raise CorruptError("a reversed block has the wrong length or stray side data")
    _reverse(filtered, data)


def _reverse(source: Span, target: Span) -> None:
    size = len(source)
    for start in range(0, size, _PIECE):
        piece = bytearray(source.view[start : start + _PIECE])
        piece.reverse()
        target.view[size - start - len(piece) : size - start] = piece
