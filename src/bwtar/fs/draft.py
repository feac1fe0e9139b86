"""A file that is being made, under a temporary name."""

import contextlib
import os
from collections.abc import Iterable, Iterator

from bwtar.format.entry import FIFO, SYMLINK, Entry
from bwtar.fs.disk import FILE_TYPES, data_regions

Chunk = tuple[int, bytes | memoryview]  # a position in a file, and the bytes there
_CREATE = os.O_RDWR | os.O_CREAT | os.O_EXCL
_COPY_STEP = 1 << 22


class Draft:
    """It keeps its own hold on its folder, and is removed unless `published`."""

    def __init__(self, folder: int, name: bytes) -> None:
        self.folder = os.dup(folder)
        self.name = name
        self.descriptor = -1
        self.published = False

    def close(self) -> None:
        descriptor, self.descriptor = self.descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)  # network file systems report a failed write only here

    def __enter__(self) -> "Draft":
        return self

    def __exit__(self, *_: object) -> None:
        if not self.published:
            with contextlib.suppress(OSError):
                os.unlink(self.name, dir_fd=self.folder)
        os.close(self.folder)
        self.close()

    def create(self) -> None:
        self.descriptor = os.open(self.name, _CREATE, 0o600, dir_fd=self.folder)

    def fill(self, chunks: Iterable[Chunk]) -> int:
        """Returns where the chunks end."""
        position = 0
        for position, data in chunks:
            while data:
                written = os.pwrite(self.descriptor, data, position)
                position, data = position + written, data[written:]
        return position

    def chunks(self, size: int) -> Iterator[Chunk]:
        for start, length in data_regions(self.descriptor, size):
            position, end = start, start + length
            while position < end:
                data = os.pread(self.descriptor, min(_COPY_STEP, end - position), position)
                if not data:
                    raise OSError("its temporary file was cut short")
                yield position, data
                position += len(data)

    def make_special(self, entry: Entry) -> None:
        if entry.kind == SYMLINK:
            os.symlink(entry.target, self.name, dir_fd=self.folder)
        elif entry.kind == FIFO:
            os.mkfifo(self.name, 0o600, dir_fd=self.folder)
        else:
            try:
                device = os.makedev(entry.major, entry.minor)
                os.mknod(self.name, FILE_TYPES[entry.kind] | 0o600, device, dir_fd=self.folder)
            except OverflowError:
                raise OSError("its device number is too large for this system") from None
