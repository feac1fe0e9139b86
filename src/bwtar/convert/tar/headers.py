"""The pieces of a tar file: ustar headers, their numbers, and pax records (POSIX, "pax").

Its parsers raise `ValueError`; the reader knows where in the file they were.
"""

import re
import struct
from collections.abc import Iterable, Iterator

from bwtar.format import entry as kinds
from bwtar.format.entry import NANOSECONDS
from bwtar.records import Record

BLOCK = 512
NAME_SIZE, OWNER_SIZE, PREFIX_SIZE = 100, 32, 155
SHORT_NUMBER, LONG_NUMBER = 8, 12
USTAR = b"ustar\x0000"
HARD_LINK, EXTENDED = b"1", b"x"
TYPE_FLAGS = {
    kinds.FILE: b"0",
    kinds.SYMLINK: b"2",
    kinds.CHARACTER_DEVICE: b"3",
    kinds.BLOCK_DEVICE: b"4",
    kinds.FOLDER: b"5",
    kinds.FIFO: b"6",
}
DEVICES = (kinds.CHARACTER_DEVICE, kinds.BLOCK_DEVICE)

Records = dict[bytes, bytes]

_LAYOUT = struct.Struct("100s8s8s8s12s12s8s1s100s8s32s32s8s8s155s12x")
_CHECKSUM = slice(148, 156)
_BLANK_CHECKSUM = b" " * 8
_BINARY = 0x80  # in a number's first byte: GNU's base 256, in two's complement
_RECORD_START = re.compile(rb" *([0-9]{1,10}) +([^=]+)=")
_TIME = re.compile(rb"(-?)([0-9]{1,30})(?:\.([0-9]*))?")


class Header(Record):
    """The fields, as they are stored."""

    name: bytes
    mode: bytes
    uid: bytes
    gid: bytes
    size: bytes
    mtime: bytes
    checksum: bytes
    flag: bytes
    target: bytes
    magic: bytes
    user: bytes
    group: bytes
    major: bytes
    minor: bytes
    prefix: bytes

    def pack(self) -> bytes:
        block = bytearray(_LAYOUT.pack(*self))
        block[_CHECKSUM] = _BLANK_CHECKSUM
        block[_CHECKSUM] = b"%06o\0 " % sum(block)
        return bytes(block)


def parse_header(block: bytes) -> Header | None:
    """None unless the checksum is right. Some old programs summed signed bytes."""
    if len(block) != BLOCK:
        return None
    header = Header._make(_LAYOUT.unpack(block))
    try:
        stated = parse_number(header.checksum)
    except ValueError:
        return None
    summed = block[: _CHECKSUM.start] + _BLANK_CHECKSUM + block[_CHECKSUM.stop :]
    return header if stated == sum(summed) or stated == sum(memoryview(summed).cast("b")) else None


def padding(size: int) -> int:
    return -size % BLOCK


def text(field: bytes) -> bytes:
    return field.partition(b"\0")[0]


def parse_number(field: bytes) -> int:
    if field[0] == _BINARY:
        return int.from_bytes(field[1:])
    if field[0] > _BINARY:
        return int.from_bytes(field, signed=True)
    digits = text(field.removeprefix(b"\0")).strip()
    if digits.strip(b"01234567"):
        raise ValueError("a number is malformed")
    return int(digits or b"0", 8)


def fits(number: int, width: int) -> bool:
    """Whether ustar's octal digits can hold it."""
    return 0 <= number < 1 << 3 * (width - 1)


def pack_number(number: int, width: int) -> bytes:
    if fits(number, width):
        return b"%0*o" % (width - 1, number)
    return bytes([_BINARY]) + number.to_bytes(width - 1)


def parse_decimal(digits: bytes) -> int:
    if not digits.isdigit() or len(digits) > BLOCK:
        raise ValueError("a number is malformed")
    return int(digits)


def parse_time(value: bytes) -> int:
    """In nanoseconds."""
    match = _TIME.fullmatch(value)
    if not match:
        raise ValueError("a time is malformed")
    sign, seconds, fraction = match.groups(b"")
    return int(sign + seconds + fraction[:9].ljust(9, b"0"))


def pack_time(nanoseconds: int) -> bytes:
    digits = b"%d.%09d" % divmod(abs(nanoseconds), NANOSECONDS)
    return b"-" * (nanoseconds < 0) + digits.rstrip(b"0").removesuffix(b".")


def parse_records(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    start = 0
    while start < len(data) and data[start]:
        match = _RECORD_START.match(data, start)
        end = start + int(match[1]) if match else 0
        if not match or end <= match.end() or data[end - 1 : end] != b"\n":
            raise ValueError("a pax record is malformed")
        yield match[2], data[match.end() : end - 1]
        start = end


def pack_records(records: Iterable[tuple[bytes, bytes]]) -> bytes:
    lines = []
    for key, value in records:
        rest = b" %s=%s\n" % (key, value)
        guess = len(rest) + len(str(len(rest)))  # the length counts its own digits
        lines.append(b"%d%s" % (len(rest) + len(str(guess)), rest))
    return b"".join(lines)
