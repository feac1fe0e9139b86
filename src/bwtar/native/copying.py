"""Moves and searches long runs of bytes without holding the GIL, as Python's own ways do."""

import ctypes
from collections.abc import Sequence

from bwtar.native.buffers import Span, allocate

_LONG = 1 << 18  # a shorter copy takes less time than getting the GIL back may
_WORTH_MAPPING = 2 << 20
_BUFFER_WORDS = 16  # room for a Py_buffer, whose first field is the address

_get_buffer = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p, ctypes.c_int)(
    ("PyObject_GetBuffer", ctypes.pythonapi)
)
_release_buffer = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyBuffer_Release", ctypes.pythonapi))
_memmem = ctypes.CFUNCTYPE(ctypes.c_void_p, *[ctypes.c_void_p, ctypes.c_size_t] * 2)(
    ("memmem", ctypes.CDLL(None))
)


def borrow(data: bytes | bytearray | memoryview) -> Span:
    """The same memory as a span. It has no slack, so it is not for kernels."""
    view, fields = memoryview(data), (ctypes.c_size_t * _BUFFER_WORDS)()
    _get_buffer(view, fields, 0)
    address = fields[0]
    _release_buffer(fields)  # `view` keeps the memory in place
    return Span(view, address)


def copy_into(target: Span, source: Span | bytes | memoryview) -> Span:
    """Copy `source` to the start of `target`, and return that part of it."""
    part = target[: len(source)]
    if len(source) < _LONG or len(part) < len(source):  # the assignment refuses what does not fit
        part.view[:] = source.view if isinstance(source, Span) else source
    else:
        origin = source if isinstance(source, Span) else borrow(source)
        ctypes.memmove(part.address, origin.address, len(part))
    return part


def join(parts: Sequence[bytes | memoryview]) -> bytes | memoryview:
    """`b"".join(parts)`, or if that is long, a view of huge pages, which are quicker to get."""
    size = sum(map(len, parts))
    if size < _WORTH_MAPPING:
        return b"".join(parts)
    joined = rest = allocate(size)
    for part in parts:
        rest = rest[len(copy_into(rest, part)) :]
    return joined.view


def contains(data: bytes | memoryview, needle: bytes) -> bool:
    """`needle in data`."""
    if len(data) < _LONG:
        return needle in bytes(data)
    return _memmem(borrow(data).address, len(data), needle, len(needle)) is not None
