"""Moves long runs of bytes without holding the GIL, which slice assignment does."""

import ctypes

from bwtar.native.buffers import Span

_LONG = 1 << 18  # a shorter copy takes less time than getting the GIL back may
_BUFFER_WORDS = 16  # room for a Py_buffer, whose first field is the address

_get_buffer = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p, ctypes.c_int)(
    ("PyObject_GetBuffer", ctypes.pythonapi)
)
_release_buffer = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyBuffer_Release", ctypes.pythonapi))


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
