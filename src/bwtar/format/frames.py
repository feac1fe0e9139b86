"""The archive's header, and the frames that follow it (FORMAT.md, "Header" and "Frames")."""

import struct
import zlib

from bwtar.bitstream.recipe import MAX_BLOCK_SIZE
from bwtar.errors import (
    NEWER_HINT,
    CorruptError,
    LimitError,
    NotAnArchiveError,
    TruncatedError,
    UnsupportedError,
)
from bwtar.records import Record

MAGIC = b"\x89BWTAR\r\n"
VERSION = 1
MARKER = b"\xb7\x1e\xa9bwF\xd3\x05"
TABLE, BLOCK, PAGE, ROOT, TRAILER = range(1, 6)
KEY, PARITY, LINEAGE = range(6, 9)
CHUNKS = 11
FRAME_NAMES = {
    TABLE: "table",
    BLOCK: "block",
    PAGE: "index page",
    ROOT: "index root",
    TRAILER: "trailer",
    KEY: "wrapped key",
    PARITY: "parity frame",
    LINEAGE: "lineage",
    CHUNKS: "list of chunks",
}
SKIPPABLE, ENCRYPTED = 1, 16  # a frame's flags
ENCRYPTION, HISTORY, HAS_PARITY = 1, 2, 4  # the header's features
_KNOWN_FEATURES = ENCRYPTION | HISTORY | HAS_PARITY
MOST_OVERHEAD = 68  # what encryption adds to a payload
MAX_PAYLOAD = MAX_BLOCK_SIZE + 256

_CRC = struct.Struct("<I")
_HEADER = struct.Struct("<8sII")  # magic, version, required features
_FRAME = struct.Struct("<8sHBBQII")  # marker, type, flags, mask, sequence, length, payload CRC
HEADER_SIZE = _HEADER.size + _CRC.size
FRAME_HEADER_SIZE = _FRAME.size + _CRC.size

SALVAGE_HINT = "'bwtar x --salvage' recovers every member that is intact"
_OTHER_FORMATS = (
    (257, b"ustar", "a tar file"),
    (0, b"PK\x03\x04", "a zip file"),
    (0, b"PK\x05\x06", "a zip file"),
    (0, b"\x1f\x8b", "a gzip file (a compressed tar file, perhaps)"),
    (0, b"BZh", "a bzip2 file (a compressed tar file, perhaps)"),
    (0, b"\xfd7zXZ\0", "an xz file (a compressed tar file, perhaps)"),
    (0, b"\x28\xb5\x2f\xfd", "a zstd file (a compressed tar file, perhaps)"),
)
SNIFF_SIZE = 512


def _with_crc(data: bytes) -> bytes:
    return data + _CRC.pack(zlib.crc32(data))


def pack_header(version: int = VERSION, features: int = 0) -> bytes:
    return _with_crc(_HEADER.pack(MAGIC, version, features))


def check_header(start: bytes) -> int:
    """An archive's features, from its first `SNIFF_SIZE` bytes. Or it says what else this is."""
    if start and len(start) < HEADER_SIZE and start[: len(MAGIC)] == MAGIC[: len(start)]:
        raise TruncatedError("truncated inside its header")
    if not start.startswith(MAGIC):
        if start[HEADER_SIZE:].startswith(MARKER):
            raise CorruptError("the header is damaged", SALVAGE_HINT)
        raise _not_an_archive(start)
    if _with_crc(start[: _HEADER.size]) != start[:HEADER_SIZE]:
        raise CorruptError("the header is damaged", SALVAGE_HINT)
    _, version, features = _HEADER.unpack_from(start)
    if version != VERSION:
        raise UnsupportedError(f"unknown format version {version}", NEWER_HINT)
    if features & ~_KNOWN_FEATURES:
        raise UnsupportedError(f"unknown required features {features:#x}", NEWER_HINT)
    return int(features)


def claimed_features(start: bytes) -> int:
    """What a header that may be damaged says."""
    return int(_HEADER.unpack_from(start.ljust(_HEADER.size, b"\0"))[2])


def is_tar_header(start: bytes) -> bool:
    """Old tar files have no magic number, only a checksum."""
    checksum = b"%o" % (sum(start[:148]) + sum(b" " * 8) + sum(start[156:512]))
    return len(start) >= 512 and start[148:156].strip(b" \0").lstrip(b"0") == checksum


def _other_format(start: bytes) -> str | None:
    kinds = (kind for offset, magic, kind in _OTHER_FORMATS if start.startswith(magic, offset))
    return next(kinds, "a tar file" if is_tar_header(start) else None)


def is_something_else(start: bytes) -> bool:
    """Whether a file that starts so is plainly no archive, and not one that has lost its header."""
    return MARKER not in start and (len(start) < SNIFF_SIZE or _other_format(start) is not None)


def _not_an_archive(start: bytes) -> NotAnArchiveError:
    if kind := _other_format(start):
        return NotAnArchiveError(
            f"this is {kind}, not a bwtar archive",
            "'bwtar convert SOURCE TARGET.bwtar' converts tar and zip files",
        )
    if not start:
        return NotAnArchiveError("empty, so not a bwtar archive")
    return NotAnArchiveError("not a bwtar archive", f"if it once was one, {SALVAGE_HINT}")


class Sealed(Record):
    """A payload as it is stored."""

    data: bytes | memoryview
    mask: int
    crc: int


def _xor(data: bytes, mask: int) -> bytes:
    return data.translate(bytes(byte ^ mask for byte in range(256))) if mask else data


def seal(payload: bytes | memoryview) -> Sealed:
    """Mask the payload so that it holds no marker: a scan then never finds an inner archive."""
    from bwtar.native.copying import contains

    mask = next((mask for mask in range(256) if not contains(payload, _xor(MARKER, mask))), 0)
    data = _xor(bytes(payload), mask) if mask else payload
    return Sealed(data, mask, zlib.crc32(data))


class FrameHeader(Record):
    type: int
    flags: int
    mask: int
    sequence: int
    length: int
    crc: int

    @property
    def size(self) -> int:
        """Of the whole frame."""
        return FRAME_HEADER_SIZE + self.length

    def pack(self) -> bytes:
        return _with_crc(_FRAME.pack(MARKER, *self))

    def unseal(self, data: bytes) -> bytes | None:
        """The payload, or None if it is damaged."""
        intact = len(data) == self.length and zlib.crc32(data) == self.crc
        return _xor(data, self.mask) if intact else None


def pack_frame(frame_type: int, flags: int, sequence: int, payload: bytes) -> bytes:
    data, mask, crc = seal(payload)
    return FrameHeader(frame_type, flags, mask, sequence, len(data), crc).pack() + data


def intact_frame_header(data: bytes) -> FrameHeader | None:
    """None if `data` does not start with a frame header whose CRC is right."""
    if not data.startswith(MARKER) or _with_crc(data[: _FRAME.size]) != data[:FRAME_HEADER_SIZE]:
        return None
    return FrameHeader(*_FRAME.unpack_from(data)[1:])


def parse_frame_header(data: bytes) -> FrameHeader | None:
    """`intact_frame_header`, but it refuses what this version cannot read."""
    if (header := intact_frame_header(data)) is None:
        return None
    if header.flags & ~(SKIPPABLE | ENCRYPTED):
        raise UnsupportedError(f"unknown frame flags {header.flags:#x}", NEWER_HINT)
    if header.type not in FRAME_NAMES and not header.flags & SKIPPABLE:
        raise UnsupportedError(f"unknown frame type {header.type}", NEWER_HINT)
    if header.length > MAX_PAYLOAD:
        raise LimitError(f"a frame claims {header.length:,} bytes, past the format's limit")
    return header
