"""Whole reads and writes, even on raw or non-blocking streams."""

import io
import os
from typing import IO

Fragment = tuple[int, bytes | memoryview]  # a position in a file, and the bytes there


def write_fully(descriptor: int, data: bytes | memoryview) -> None:
    view = memoryview(data)
    while view:
        try:
            view = view[os.write(descriptor, view) :]
        except BlockingIOError:
            _wait([], [descriptor])


def write_all(stream: IO[bytes], data: bytes | memoryview) -> None:
    while data:
        written: int | None = stream.write(data)
        if written is not None:
            data = memoryview(data)[written:]
        elif isinstance(stream, io.RawIOBase):
            _wait([], [stream])
        else:  # a home-made file that returns no count
            return


def _wait(to_read: list[IO[bytes]], to_write: list[IO[bytes] | int]) -> None:
    import select

    select.select(to_read, to_write, [])


def read_fully(stream: IO[bytes], size: int) -> bytes:
    """`size` bytes, or fewer only at the end."""
    parts = []
    while size:
        part: bytes | None = stream.read(size)
        if part is None:
            _wait([stream], [])
        elif part:
            parts.append(part)
            size -= len(part)
        else:
            break
    return b"".join(parts)
