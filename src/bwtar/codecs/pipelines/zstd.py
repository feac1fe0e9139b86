"""One Zstandard frame, from the standard library (spec/pipelines/zstd.md)."""

import sys

from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_MAGIC = b"\x28\xb5\x2f\xfd"
_WINDOW_BITS = 24
_PIECE = 1 << 18

_SEARCH: dict[int, int] = {
    zstd.CompressionParameter.compression_level: 3,
    zstd.CompressionParameter.window_log: _WINDOW_BITS,
    zstd.CompressionParameter.enable_long_distance_matching: 1,
}
_LIMITS: dict[int, int] = {zstd.DecompressionParameter.window_log_max: _WINDOW_BITS}


def encode(data: Span, out: Span, parameter: int, work: Workspace) -> int | None:
    frame = zstd.compress(data.view, options=_SEARCH)
    if len(frame) > len(out):
        return None
    out.view[: len(frame)] = frame
    return len(frame)


def decode(payload: Span, data: Span, parameter: int, work: Workspace) -> None:
    if payload.view[: len(_MAGIC)] != _MAGIC:
        raise CorruptError("a zstd block does not start with a frame")
    decompressor = zstd.ZstdDecompressor(options=_LIMITS)
    read = size = 0
    while not decompressor.eof:
        source = payload.view[read : read + _PIECE * decompressor.needs_input]
        if decompressor.needs_input and not source:
            raise CorruptError("a zstd block ends too soon")
        read += len(source)
        try:
            piece = decompressor.decompress(source, min(_PIECE, len(data) - size + 1))
        except zstd.ZstdError as error:
            raise CorruptError("a zstd block is damaged") from error
        if size + len(piece) > len(data):
            raise CorruptError("a zstd block holds too many bytes")
        data.view[size : size + len(piece)] = piece
        size += len(piece)
    if size < len(data) or read < len(payload) or decompressor.unused_data:
        raise CorruptError("a zstd block has the wrong length")


def memory(size: int, parameter: int, encoding: bool) -> int:
    """The library takes this itself, not from the workspace."""
    return (1 << _WINDOW_BITS) + (2 * size if encoding else 0) + (4 << 20)
