"""A workspace whose every buffer lies against a page that may not be touched."""

import ctypes
import mmap

from bwtar.native.buffers import SLACK, Span, Workspace

_PAGE = mmap.PAGESIZE
_libc = ctypes.CDLL(None)


class GuardedWorkspace(Workspace):
    """Buffers end at a guard page or, with `at_start`, begin at one. They are full of junk."""

    def __init__(self, at_start: bool = False, junk: int = 0xA5) -> None:
        super().__init__()
        self.at_start = at_start
        self.junk = junk

    def reserve(self, size: int) -> None:
        pass

    def take(self, size: int) -> Span:
        usable = size + SLACK
        room = usable + -usable % _PAGE
        memory = mmap.mmap(-1, room + 2 * _PAGE, flags=mmap.MAP_PRIVATE)
        whole = Span(memoryview(memory), ctypes.addressof(ctypes.c_char.from_buffer(memory)))
        for guard in (0, _PAGE + room):
            if _libc.mprotect(ctypes.c_void_p(whole.address + guard), ctypes.c_size_t(_PAGE), 0):
                raise OSError("cannot protect a guard page")
        start = _PAGE if self.at_start else _PAGE + room - usable
        # Dirtying only the front of large tables keeps a case cheap.
        ctypes.memset(whole.address + start, self.junk, min(usable, 1 << 18))
        return whole[start : start + size]
