"""Reads v7, ustar, GNU, star and pax files in one pass, and refuses any that is not whole."""

from collections.abc import Callable, Iterator

from bwtar.convert import tar_format as tar
from bwtar.convert import tar_sparse
from bwtar.convert.attributes import with_attributes
from bwtar.convert.members import Members
from bwtar.convert.tar_format import BLOCK, Header, Records, parse_number, text
from bwtar.errors import CorruptError, Error, TruncatedError, UnsupportedError
from bwtar.format.entry import FILE, FOLDER, MAX_ATTRIBUTES, NANOSECONDS, SYMLINK, Entry
from bwtar.fs.draft import Chunk
from bwtar.fs.source import Region
from bwtar.report import Report, printable

_STEP = 1 << 20
_ZEROS = bytes(BLOCK)
_MOST_METADATA = 4 * MAX_ATTRIBUTES
_GLOBAL, _SOLARIS_EXTENDED = b"g", b"X"
_LONG_NAMES = {b"L": b"path", b"K": b"linkpath"}
_SPARSE, _LISTED_FOLDER, _LABEL, _CONTINUATION = b"S", b"D", b"V", b"M"
_KINDS = {flag: kind for kind, flag in tar.TYPE_FLAGS.items()}
_KINDS |= {b"\0": FILE, b"7": FILE, _SPARSE: FILE, _LISTED_FOLDER: FOLDER}


def is_tar(start: bytes) -> bool:
    """By the first block, which may be a damaged header or the end of an empty archive."""
    return start == _ZEROS or b"ustar" in start[257:262] or bool(tar.parse_header(start))


class TarReader:
    """`read(size)` gives fewer bytes only at the end."""

    def __init__(self, read: Callable[[int], bytes], members: Members, report: Report) -> None:
        self._read = read
        self._members = members
        self._report = report
        self._offset = 0
        self._global: Records = {}
        self._pending: Records = {}  # for the next member

    def read_all(self) -> bool:
        """Returns whether an end marker shows that no member is missing."""
        while (block := self._read(BLOCK)).strip(b"\0"):
            start, self._offset = self._offset, self._offset + len(block)
            if len(block) < BLOCK:
                raise TruncatedError(f"truncated inside the tar header at byte {start:,}")
            try:
                self._follow(block)
            except Error:
                raise
            except ValueError as error:
                message = f"the tar header at byte {start:,} is damaged: {error}"
                raise CorruptError(message) from error
        if self._pending:
            raise TruncatedError(f"the tar header at byte {self._offset:,} is missing")
        while rest := self._read(_STEP):
            if rest.strip(b"\0"):
                raise CorruptError(
                    f"more data follows the zeros at byte {self._offset:,}, which end a tar file",
                    "a header was wiped, or tar files were joined; to read on regardless:\n"
                    "bsdtar -cf - --ignore-zeros @SOURCE | bwtar convert - TARGET",
                )
        return bool(block)

    def _take(self, size: int) -> bytes:
        data = self._read(size)
        self._offset += len(data)
        if len(data) < size:
            raise TruncatedError(f"truncated: the tar data breaks off at byte {self._offset:,}")
        return data

    def _next_block(self) -> bytes:
        return self._take(BLOCK)

    def _metadata(self, header: Header) -> bytes:
        size = parse_number(header.size)
        if not 0 <= size <= _MOST_METADATA:
            raise ValueError(f"it claims {size:,} bytes of metadata")
        return self._take(size + tar.padding(size))[:size]

    def _chunks(self, regions: list[Region]) -> Iterator[Chunk]:
        for start, length in regions:
            for position in range(start, start + length, _STEP):
                yield position, self._take(min(_STEP, start + length - position))
        self._take(tar.padding(self._offset))

    def _follow(self, block: bytes) -> None:
        """Read a header and all that belongs to it."""
        header = tar.parse_header(block)
        if header is None:
            raise ValueError("its checksum is wrong")
        if header.flag in (tar.EXTENDED, _SOLARIS_EXTENDED):
            self._pending |= tar_sparse.gather_records(tar.parse_records(self._metadata(header)))
        elif header.flag == _GLOBAL:
            self._global.update(tar.parse_records(self._metadata(header)))
        elif header.flag in _LONG_NAMES:
            self._pending.setdefault(_LONG_NAMES[header.flag], self._metadata(header))
        elif header.flag == _CONTINUATION:
            raise UnsupportedError("this is one volume of several", "extract them with tar -M")
        else:
            records, self._pending = self._global | self._pending, {}
            self._member(block, header, records)

    def _member(self, block: bytes, header: Header, records: Records) -> None:
        entry = _describe(header, records)
        if records:
            entry = with_attributes(entry, records, self._report)
        if header.flag == tar.HARD_LINK:
            self._skip(_number(records.get(b"size"), b"0"))  # only pax lets a link carry data
            self._members.link(entry.path, _target(header, records))
            return
        stored = _number(records.get(b"size"), header.size)
        if header.flag == _LABEL:
            self._skip(stored)
        elif entry.kind == FILE:
            self._file(entry, block, header, records, stored)
        else:
            if header.flag != tar.TYPE_FLAGS[entry.kind]:  # a folder in disguise may have data
                self._skip(stored)
            self._members.add(entry)

    def _file(
        self, entry: Entry, block: bytes, header: Header, records: Records, stored: int
    ) -> None:
        if header.flag not in _KINDS:
            problem = f"unknown tar type '{printable(header.flag)}'; taken as a file"
            self._report.note(f"{printable(entry.path)}: {problem}")
        if header.flag == _SPARSE:
            size, regions = tar_sparse.old_layout(block, self._next_block, stored)
        else:
            size, regions = tar_sparse.pax_layout(records, self._next_block, stored)
        content = self._members.spool.store(self._chunks(regions))
        self._members.add(entry._replace(size=size), content)

    def _skip(self, size: int) -> None:
        for _ in self._chunks([(0, size)]):
            pass


def _number(record: bytes | None, field: bytes) -> int:
    number = tar.parse_decimal(record) if record else parse_number(field)
    if number < 0:
        raise ValueError("a number is negative")
    return number


def _target(header: Header, records: Records) -> bytes:
    return text(records.get(b"linkpath") or header.target)


def _describe(header: Header, records: Records) -> Entry:
    """All but the size and the attributes."""
    has_owners = header.magic.startswith(b"ustar")
    prefix = text(header.prefix) if header.magic.startswith(b"ustar\0") else b""
    plain_path = prefix + b"/" + header.name if prefix else header.name
    path = text(records.get(tar_sparse.NAME) or records.get(b"path") or plain_path)
    kind = _KINDS.get(header.flag, FILE)
    time = records.get(b"mtime")
    return Entry(
        path,
        FOLDER if kind == FILE and path.endswith(b"/") else kind,
        parse_number(header.mode) & 0o7777,
        _number(records.get(b"uid"), header.uid),
        _number(records.get(b"gid"), header.gid),
        text(records.get(b"uname", header.user if has_owners else b"")),
        text(records.get(b"gname", header.group if has_owners else b"")),
        tar.parse_time(time) if time else parse_number(header.mtime) * NANOSECONDS,
        target=_target(header, records) if kind == SYMLINK else b"",
        major=_number(records.get(b"SCHILY.devmajor"), header.major) if kind in tar.DEVICES else 0,
        minor=_number(records.get(b"SCHILY.devminor"), header.minor) if kind in tar.DEVICES else 0,
    )
