"""The archive's header, and the frames that follow it (FORMAT.md, "Header" and "Frames")."""

import struct
import zlib
from typing import NamedTuple

from bwtar.bitstream.recipe import MAX_BLOCK_SIZE
from bwtar.errors import (
    NEWER_HINT,
    CorruptError,
    LimitError,
    NotAnArchiveError,
    TruncatedError,
    UnsupportedError,
)

MAGIC = b"\x89BWTAR\r\n"
VERSION = 1
MARKER = b"\xb7\x1e\xa9bwF\xd3\x05"
TABLE, BLOCK, PAGE, ROOT, TRAILER = range(1, 6)
LAYER, STATES, CHUNKS = range(9, 12)
FRAME_NAMES = {
    TABLE: "table",
    BLOCK: "block",
    PAGE: "index page",
    ROOT: "index root",
    TRAILER: "trailer",
    LAYER: "index layer",
    STATES: "list of states",
    CHUNKS: "list of chunks",
}
SKIPPABLE = 1
HISTORY = 2  # a feature: the archive holds snapshots
_KNOWN_FEATURES = HISTORY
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


def is_tar_header(start: bytes) -> bool:
    """Old tar files have no magic number, only a checksum."""
    checksum = b"%o" % (sum(start[:148]) + sum(b" " * 8) + sum(start[156:512]))
    return len(start) >= 512 and start[148:156].strip(b" \0").lstrip(b"0") == checksum


def _not_an_archive(start: bytes) -> NotAnArchiveError:
    kinds = [kind for offset, magic, kind in _OTHER_FORMATS if start.startswith(magic, offset)]
    if kinds or is_tar_header(start):
        return NotAnArchiveError(
            f"this is {kinds[0] if kinds else 'a tar file'}, not a bwtar archive",
            "'bwtar convert SOURCE TARGET.bwtar' converts tar and zip files",
        )
    if not start:
        return NotAnArchiveError("empty, so not a bwtar archive")
    return NotAnArchiveError("not a bwtar archive", f"if it once was one, {SALVAGE_HINT}")


class Sealed(NamedTuple):
    """A payload as it is stored: the costly part of framing, which workers do."""

    data: bytes
    mask: int
    crc: int

    @property
    def payload(self) -> bytes:
        return _xor(self.data, self.mask)


def _xor(data: bytes, mask: int) -> bytes:
    return data.translate(bytes(byte ^ mask for byte in range(256))) if mask else data


def seal(payload: bytes) -> Sealed:
    """Mask the payload so that it holds no marker: a scan then never finds an inner archive."""
    mask = next((mask for mask in range(256) if _xor(MARKER, mask) not in payload), 0)
    data = _xor(payload, mask)
    return Sealed(data, mask, zlib.crc32(data))


class FrameHeader(NamedTuple):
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


def parse_frame_header(data: bytes) -> FrameHeader | None:
    """None if `data` does not start with an intact frame header."""
    if not data.startswith(MARKER) or _with_crc(data[: _FRAME.size]) != data[:FRAME_HEADER_SIZE]:
        return None
    header = FrameHeader(*_FRAME.unpack_from(data)[1:])
    if header.flags & ~SKIPPABLE:
        raise UnsupportedError(f"unknown frame flags {header.flags:#x}", NEWER_HINT)
    if header.type not in FRAME_NAMES and not header.flags & SKIPPABLE:
        raise UnsupportedError(f"unknown frame type {header.type}", NEWER_HINT)
    if header.length > MAX_PAYLOAD:
        raise LimitError(f"a frame claims {header.length:,} bytes, past the format's limit")
    return header


def parse_frame(data: bytes, frame_type: int, offset: int) -> bytes:
    """The payload of the frame that is all of `data`, which was read from `offset`."""
    header = parse_frame_header(data)
    expected = header is not None and header.type == frame_type
    payload = header.unseal(data[FRAME_HEADER_SIZE:]) if header and expected else None
    if payload is None:
        raise CorruptError(f"the {FRAME_NAMES[frame_type]} at byte {offset:,} is damaged")
    return payload
