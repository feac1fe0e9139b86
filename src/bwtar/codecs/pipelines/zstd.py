"""One Zstandard frame, from the standard library (spec/pipelines/zstd.md).

The module's own functions return new bytes, which they copy together while holding the GIL. So
where it exposes the library that it wraps, that is called on the workspace itself. The frames are
the same either way.
"""

import ctypes
import sys
from typing import Any

from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace
from bwtar.native.copying import copy_into

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_LEVEL = 3
_MAGIC = b"\x28\xb5\x2f\xfd"
_SINGLE_SEGMENT = 0x20
_MAX_WINDOW = 8 << 20
_CONTEXT_BYTES = 4 << 20
_FRAME_OVERHEAD = 64  # and a byte in 256: the most by which data grows


def _find_library() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(getattr(vars(zstd)["_zstd"], "__file__", None))
        buffer: list[Any] = [ctypes.c_void_p, ctypes.c_size_t]
        for function, arguments in (
            (library.ZSTD_compress, [*buffer, *buffer, ctypes.c_int]),
            (library.ZSTD_decompress, [*buffer, *buffer]),
            (library.ZSTD_findFrameCompressedSize, buffer),
        ):
            function.argtypes, function.restype = arguments, ctypes.c_ssize_t  # errors are negative
    except (KeyError, OSError, AttributeError):
        return None
    return library


_library = _find_library()


def _bound(size: int) -> int:
    return size + (size >> 8) + _FRAME_OVERHEAD


def encode(data: Span, out: Span, parameter: int, work: Workspace) -> int | None:
    frame = _compress(data, work)
    return len(copy_into(out, frame)) if len(frame) <= len(out) else None


def _compress(data: Span, work: Workspace) -> Span | bytes:
    if _library is None:
        return zstd.compress(data.view, _LEVEL)
    room = work.take(_bound(len(data)))  # in less, the library may code otherwise
    size = _library.ZSTD_compress(room.address, len(room), data.address, len(data), _LEVEL)
    if size < 0:
        raise MemoryError("cannot allocate Zstandard's tables")
    return room[:size]


def decode(payload: Span, data: Span, parameter: int, work: Workspace) -> None:
    header = payload.view[: len(_MAGIC) + 2]
    if header[:-2] != _MAGIC:
        raise CorruptError("a zstd block does not start with a frame")
    exponent, mantissa = divmod(header[-1], 8)
    window = len(data) if header[-2] & _SINGLE_SEGMENT else 8 + mantissa << 7 + exponent
    if window > _MAX_WINDOW:
        raise CorruptError("a zstd block has too large a window")
    if not _decompress(payload, data):
        raise CorruptError("a zstd block does not decode to its stated size")


def _decompress(frame: Span, data: Span) -> bool:
    """Whether `frame` is one whole frame, and has filled `data`."""
    if _library is not None:
        source = frame.address, len(frame)
        return bool(
            _library.ZSTD_findFrameCompressedSize(*source) == len(frame)
            and _library.ZSTD_decompress(data.address, len(data), *source) == len(data)
        )
    limit: dict[int, int] = {zstd.DecompressionParameter.window_log_max: _MAX_WINDOW.bit_length()}
    decompressor = zstd.ZstdDecompressor(options=limit)
    try:
        decoded = decompressor.decompress(frame.view, len(data) + 1)
    except zstd.ZstdError:
        return False
    if len(decoded) != len(data) or not decompressor.eof or decompressor.unused_data:
        return False
    copy_into(data, decoded)
    return True


def memory(size: int, parameter: int, encoding: bool) -> int:
    """Only the room for the frame comes from the workspace."""
    if encoding:
        return _bound(size) + _CONTEXT_BYTES
    return _CONTEXT_BYTES + (0 if _library else 2 * size + 2 * _MAX_WINDOW)
