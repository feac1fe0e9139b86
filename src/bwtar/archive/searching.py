"""Finds the lines of members that hold fixed strings."""

import re
from collections.abc import Generator, Iterator

from bwtar.archive.contents import Content

Line = tuple[int, bytes]  # its number, and its text without the newline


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
        matched, tail, pieces = False, b"", list[bytes | int]()
        position = 0
        for start, view in content.chunks:
            if start > position:
                tail = b"\0"
                pieces.append(start - position)
            position = start + len(view)
            data = bytes(view)
            first_end = data.find(b"\n")
            opening = data if first_end < 0 else data[:first_end]
            seam = tail + opening[: max(self._overlap, 0)]
            matched = matched or self._holds(seam) or self._holds(opening)
            if with_text:
                pieces.append(opening)
            if first_end < 0:
                tail = self._last_bytes(tail + self._last_bytes(data))
                continue
            if matched:
                yield number, _join(pieces) if with_text else b""
            last_end = data.rfind(b"\n")
            number = yield from self._whole_lines(data, first_end, last_end, number, numbered)
            rest = data[last_end + 1 :]
            matched = bool(rest) and self._holds(rest)
            tail, pieces = self._last_bytes(rest), [rest]
        hole = content.entries[0].size - position
        if matched or (hole and self._holds(b"")):
            yield number, _join([*pieces, hole]) if with_text else b""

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


def _join(pieces: list[bytes | int]) -> bytes:
    """A number stands for a hole of that size."""
    return b"".join(bytes(piece) for piece in pieces)
