"""Whole reads and writes, even on raw or non-blocking streams."""

import os
from typing import IO


def write_fully(descriptor: int, data: bytes | memoryview) -> None:
    view = memoryview(data)
    while view:
        try:
            view = view[os.write(descriptor, view) :]
        except BlockingIOError:
            import select

            select.select([], [descriptor], [])


def read_fully(stream: IO[bytes], size: int) -> bytes:
    """`size` bytes, or fewer only at the end."""
    parts = []
    while size:
        part: bytes | None = stream.read(size)
        if part is None:
            import select

            select.select([stream], [], [])
        elif part:
            parts.append(part)
            size -= len(part)
        else:
            break
    return b"".join(parts)
