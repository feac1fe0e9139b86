"""Unsigned LEB128 numbers (FORMAT.md, "Conventions")."""

from bwtar.errors import CorruptError

MAX_BYTES = 10


def pack(*numbers: int) -> bytes:
    out = bytearray()
    for number in numbers:
        while number > 0x7F:
            out.append(number & 0x7F | 0x80)
            number >>= 7
        out.append(number)
    return bytes(out)


class Cursor:
    """Reads numbers and byte strings from untrusted data; `what` names it in errors."""

    def __init__(self, data: bytes | memoryview, what: str) -> None:
        self.data = data
        self.what = what
        self.position = 0

    def number(self, limit: int = 2**63 - 1) -> int:
        value = 0
        for shift in range(0, 7 * MAX_BYTES, 7):
            byte = self.take(1)[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                if value <= limit:
                    return value
                break
        raise CorruptError(f"{self.what} holds a number out of range")

    def take(self, size: int) -> bytes:
        end = self.position + size
        if end > len(self.data):
            raise CorruptError(f"{self.what} ends too soon")
        data = bytes(self.data[self.position : end])
        self.position = end
        return data

    def finish(self) -> None:
        if self.position != len(self.data):
            raise CorruptError(f"{self.what} has bytes left over")
