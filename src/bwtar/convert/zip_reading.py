"""Reads a zip file, with the Unix metadata that its extra fields may hold (PKWARE, APPNOTE 4.5)."""

import contextlib
import io
import lzma
import os
import stat
import struct
import time
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

from bwtar.convert.members import Members
from bwtar.errors import CorruptError, Error, UnsupportedError
from bwtar.format.entry import FOLDER, MAX_PATH, NANOSECONDS, SYMLINK, Entry
from bwtar.fs.disk import own_entry
from bwtar.fs.draft import Chunk
from bwtar.report import Report, printable
from bwtar.storage.local import Storage

_END_RECORD = b"PK\x05\x06"
MAGICS = (b"PK\x03\x04", _END_RECORD)

_STEP = 1 << 20
_ENCRYPTED, _UTF8_NAME = 1, 1 << 11
_UNIX_HOSTS = (3, 19)  # Unix and macOS
_NTFS_TIMES, _UNIX_TIMES, _UNICODE_PATH, _UNIX_OWNER = 0x000A, 0x5455, 0x7075, 0x7875
_NTFS_EPOCH = -11_644_473_600 * NANOSECONDS  # the year 1601
_FIELD = struct.Struct("<HH")
_LONGEST_ENDING = 22 + 0xFFFF  # the end record and its comment
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError)
_UNPACK_HINT = "unpack it with unzip or 7z, then use 'bwtar c'"


class _StorageFile(io.RawIOBase):
    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = (0, self._position, self._storage.size)[whence] + offset
        if position < 0:
            raise OSError("an offset lies before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        data = self._storage.read_at(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


@contextlib.contextmanager
def _explaining(what: str) -> Iterator[None]:
    try:
        yield
    except Error:
        raise
    except NotImplementedError as error:
        raise UnsupportedError(f"{what} cannot be read ({error})", _UNPACK_HINT) from error
    except _DAMAGE as error:
        reason = str(error) or "its data ends early"
        raise CorruptError(f"{what} is damaged or cut short ({reason})") from error


def read_zip(storage: Storage, members: Members, report: Report) -> None:
    with _explaining("the zip directory"):
        archive = zipfile.ZipFile(io.BufferedReader(_StorageFile(storage)))
    with archive:
        _check_count(storage, len(archive.infolist()))
        report.expect(sum(info.compress_size for info in archive.infolist()))
        for info in archive.infolist():
            entry = _describe(info)
            if info.flag_bits & _ENCRYPTED:
                raise UnsupportedError(f"{printable(entry.path)} is encrypted", _UNPACK_HINT)
            with _explaining(printable(entry.path)):
                _add(entry, _chunks(archive, info), members)
            report.advance(info.compress_size)


def _check_count(storage: Storage, count: int) -> None:
    """`zipfile` does not notice a damaged length that swallows the members after it."""
    ending = storage.read_at(max(storage.size - _LONGEST_ENDING, 0), _LONGEST_ENDING)
    record = ending[ending.rfind(_END_RECORD, 0, -18) :]
    if int.from_bytes(record[10:12], "little") not in (count & 0xFFFF, 0xFFFF):
        raise CorruptError("the zip directory is damaged (members are missing from it)")


def _chunks(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Iterator[Chunk]:
    position = 0
    with archive.open(info) as file:
        while data := file.read(_STEP):
            yield position, data
            position += len(data)
    if position != info.file_size:
        raise ValueError("its size is wrong")


def _add(entry: Entry, chunks: Iterator[Chunk], members: Members) -> None:
    if entry.kind == SYMLINK:
        if entry.size > MAX_PATH:
            raise ValueError("its link target is too long")
        members.add(entry._replace(size=0, target=b"".join(data for _, data in chunks)))
    elif entry.kind == FOLDER:
        if any(chunks):
            raise ValueError("a folder holds data")
        members.add(entry)
    else:
        members.add(entry, members.spool.store(chunks))


def _describe(info: zipfile.ZipInfo) -> Entry:
    fields = _extra_fields(info.extra)
    path = _path(info, fields)
    entry = own_entry(path, _time(info, fields))._replace(size=info.file_size)
    mode = info.external_attr >> 16 if info.create_system in _UNIX_HOSTS else 0
    if path.endswith(b"/") or (stat.S_ISDIR(mode) and not info.file_size):
        entry = entry._replace(kind=FOLDER, mode=0o755)
    elif stat.S_ISLNK(mode):
        entry = entry._replace(kind=SYMLINK)
    if owner := _owner(fields.get(_UNIX_OWNER, b"")):
        entry = entry._replace(uid=owner[0], gid=owner[1], user=b"", group=b"")
    return entry._replace(mode=stat.S_IMODE(mode)) if mode else entry


def _extra_fields(extra: bytes) -> dict[int, bytes]:
    fields = {}
    while len(extra) >= _FIELD.size:
        key, size = _FIELD.unpack_from(extra)
        fields[key], extra = extra[_FIELD.size :][:size], extra[_FIELD.size + size :]
    return fields


def _path(info: zipfile.ZipInfo, fields: dict[int, bytes]) -> bytes:
    """Unix names are bytes. Others are UTF-8 if they can be, and else in the DOS code page."""
    stored = info.orig_filename.encode("utf-8" if info.flag_bits & _UTF8_NAME else "cp437")
    checksum = zlib.crc32(stored).to_bytes(4, "little")
    if fields.get(_UNICODE_PATH, b"")[1:5] == checksum:
        stored = fields[_UNICODE_PATH][5:] or stored
    if info.create_system in _UNIX_HOSTS:
        return stored
    try:
        name = stored.decode()
    except UnicodeDecodeError:
        name = stored.decode("cp437")
    return name.replace("\\", "/").encode()


def _time(info: zipfile.ZipInfo, fields: dict[int, bytes]) -> int:
    ntfs, unix = fields.get(_NTFS_TIMES, b""), fields.get(_UNIX_TIMES, b"")
    if ticks := int.from_bytes(ntfs[8:16], "little"):
        return _NTFS_EPOCH + 100 * ticks
    if len(unix) >= 5 and unix[0] & 1:
        # Its top bit means either before 1970 or after 2038, and the DOS date tells which.
        return int.from_bytes(unix[1:5], "little", signed=info.date_time[0] < 2038) * NANOSECONDS
    return int(time.mktime((*info.date_time, 0, 0, -1))) * NANOSECONDS


def _owner(field: bytes) -> tuple[int, int] | None:
    """After a version byte come two numbers, each led by its width."""
    numbers, rest = [], field[1:]
    while rest:
        numbers.append(int.from_bytes(rest[1 : 1 + rest[0]], "little"))
        rest = rest[1 + rest[0] :]
    return (numbers[0], numbers[1]) if len(numbers) == 2 else None
