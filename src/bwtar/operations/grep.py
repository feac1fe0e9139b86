"""Finds the lines of members that hold fixed strings."""

import re
from collections.abc import Generator, Iterator
from typing import IO

from bwtar.archive.read.contents import Content

Line = tuple[int, bytes]  # its number, and its text without the newline
_LONG_LINE = 32 << 20


class _OpenLine:
    """A line whose end has not come yet. A long one waits in a temporary file."""

    def __init__(self, start: bytes = b"") -> None:
        self._pieces, self._size = [(0, start)], len(start)
        self._held = len(start)
        self._file: IO[bytes] | None = None

    def skip(self, hole: int) -> None:
        self._size += hole

    def add(self, data: bytes) -> None:
        self._pieces.append((self._size, data))
        self._size += len(data)
        self._held += len(data)
        if self._held > _LONG_LINE:
            import tempfile

            self._file = self._file or tempfile.TemporaryFile()
            for start, piece in self._pieces:
                self._file.seek(start)
                self._file.write(piece)
            self._pieces, self._held = [], 0

    def text(self) -> bytes:
        line = bytearray(self._size)
        if self._file:
            self._file.seek(0)
            spilled = self._file.read()
            line[: len(spilled)] = spilled
        for start, piece in self._pieces:
            line[start : start + len(piece)] = piece
        return bytes(line)


class Matcher:
    """As with `grep -F`, each line of `text` is a string to look for."""

    def __init__(self, text: bytes) -> None:
        self.needles = text.split(b"\n")
        self._overlap = max(map(len, self.needles)) - 1
        several = len(self.needles) > 1
        self._search = (
            re.compile(b"|".join(map(re.escape, self.needles))).search if several else None
        )

    def _find(self, data: bytes, start: int, end: int) -> int:
        if self._search is None:
            return data.find(self.needles[0], start, end)
        match = self._search(data, start, end)
        return match.start() if match else -1

    def lines(self, content: Content, numbered: bool, with_text: bool) -> Iterator[Line]:
        """The matching lines. What is not asked for is left as 0 or empty, to save the work."""
        number = 1
        # The line that is still open: whether it matches, its last bytes, and all of its pieces.
        matched, tail, pieces = False, b"", _OpenLine()
        position = 0
        for start, view in content.chunks:
            if start > position:
                tail = b"\0"
                pieces.skip(start - position)
            position = start + len(view)
            data = bytes(view)
            first_end = data.find(b"\n")
            opening = data if first_end < 0 else data[:first_end]
            seam = tail + opening[: max(self._overlap, 0)]
            matched = matched or self._holds(seam) or self._holds(opening)
            if with_text:
                pieces.add(opening)
            if first_end < 0:
                tail = self._last_bytes(tail + self._last_bytes(data))
                continue
            if matched:
                yield number, pieces.text() if with_text else b""
            last_end = data.rfind(b"\n")
            number = yield from self._whole_lines(data, first_end, last_end, number, numbered)
            rest = data[last_end + 1 :]
            matched = bool(rest) and self._holds(rest)
            tail, pieces = self._last_bytes(rest), _OpenLine(rest)
        hole = content.entries[0].size - position
        if matched or (hole and self._holds(b"")):
            pieces.skip(hole)
            yield number, pieces.text() if with_text else b""

    def _whole_lines(
        self, data: bytes, first_end: int, last_end: int, number: int, numbered: bool
    ) -> Generator[Line, None, int]:
        """The lines between two newlines. `number` is that of the line before them.

        Returns the number of the line after them.
        """
        counted, end = first_end, first_end
        while end < last_end and (hit := self._find(data, end + 1, last_end)) >= 0:
            start, end = data.rfind(b"\n", 0, hit) + 1, data.find(b"\n", hit)
            if numbered:
                number, counted = number + data.count(b"\n", counted, start), start
            yield number, data[start:end]
        return number + data.count(b"\n", counted) if numbered else 0

    def _holds(self, data: bytes) -> bool:
        return self._find(data, 0, len(data)) >= 0

    def _last_bytes(self, data: bytes) -> bytes:
        return data[max(len(data) - self._overlap, 0) :]
