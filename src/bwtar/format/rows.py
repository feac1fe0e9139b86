"""Entries as the rows of a table or an index page (FORMAT.md, "Entries")."""

import itertools
import operator
from collections.abc import Sequence
from typing import Any

from bwtar.bitstream import varint
from bwtar.bitstream.recipe import MAX_BLOCK_SIZE
from bwtar.errors import NEWER_HINT, LimitError, UnsupportedError
from bwtar.format import entry as limits
from bwtar.format.entry import FILE, KIND_NAMES, NANOSECONDS, Entry, Extent
from bwtar.format.sheets import (
    MAX_SHEET,
    Sheet,
    fold_signs,
    pack_numbers,
    pack_sheet,
    pack_strings,
    unfold_signs,
)

(
    _COUNTS,
    _SHARED,
    _SUFFIX,
    _KIND,
    _MODE,
    _UID,
    _GID,
    _USER,
    _GROUP,
    _SECONDS,
    _NANOSECONDS,
    _SIZE,
    _TARGET,
    _MAJOR,
    _MINOR,
    _XATTRS,
    _LINK,
    _STATE,
    _EXTENTS,
    _BLOCK,
    _OFFSET,
    _GAP,
    _REST,
    _KNOWN_COLUMNS,
) = range(24)

MAX_ROWS = 1 << 20
MAX_EXTENTS = 1 << 22
_MAX_STATE = 15


def pack_rows(entries: Sequence[Entry], states: Sequence[int], method: int) -> bytes:
    """At least one entry. Index pages have no states."""
    fields: dict[str, Any] = dict(zip(Entry._fields, zip(*entries, strict=True), strict=True))
    paths, times = fields["path"], fields["mtime_ns"]
    extent_counts = list(map(len, fields["extents"]))
    if (
        len(paths) > MAX_ROWS
        or sum(extent_counts) > MAX_EXTENTS
        or sum(map(len, paths)) > MAX_SHEET
    ):
        raise LimitError("one file has more names or extents than the format allows")
    shared = list(map(_shared_length, (b"", *paths), paths))
    seconds = [time // NANOSECONDS for time in times]
    numbers = {
        _SHARED: shared,
        _KIND: fields["kind"],
        _MODE: fields["mode"],
        _UID: fields["uid"],
        _GID: fields["gid"],
        _SECONDS: fold_signs(map(operator.sub, seconds, (0, *seconds))),
        _NANOSECONDS: [time % NANOSECONDS for time in times],
        _SIZE: fields["size"],
        _MAJOR: fields["major"],
        _MINOR: fields["minor"],
        _LINK: fields["link"],
        _STATE: states,
        _EXTENTS: extent_counts,
        **_extent_columns(entries),
    }
    columns = {
        _COUNTS: varint.pack(len(entries)),
        _SUFFIX: pack_strings([path[cut:] for path, cut in zip(paths, shared, strict=True)]),
        _USER: pack_strings(fields["user"]),
        _GROUP: pack_strings(fields["group"]),
        _TARGET: pack_strings(fields["target"]),
        _XATTRS: b"".join(map(_pack_xattrs, fields["xattrs"])) if any(fields["xattrs"]) else b"",
        **{key: pack_numbers(values) for key, values in numbers.items()},
    }
    return pack_sheet(columns, method)


def _shared_length(left: bytes, right: bytes) -> int:
    size = min(len(left), len(right))
    difference = int.from_bytes(left[:size]) ^ int.from_bytes(right[:size])
    return size - (difference.bit_length() + 7) // 8


def _pack_xattrs(xattrs: tuple[tuple[bytes, bytes], ...]) -> bytes:
    strings = (varint.pack(len(string)) + string for pair in xattrs for string in pair)
    return varint.pack(len(xattrs)) + b"".join(strings)


def _extent_columns(entries: Sequence[Entry]) -> dict[int, list[int]]:
    """Each number is counted from what is usual, so that plain files give zeros."""
    blocks, offsets, gaps, rests = [], [], [], []
    block_ends: dict[int, int] = {}
    for entry in entries:
        position = 0
        for block, offset, start, length in entry.extents:
            blocks.append(block)
            offsets.append(offset - block_ends.get(block, 0))
            gaps.append(start - position)
            position, block_ends[block] = start + length, offset + length
            rests.append(entry.size - position)
    return {_BLOCK: blocks, _OFFSET: fold_signs(offsets), _GAP: gaps, _REST: rests}


def parse_rows(payload: bytes, what: str) -> tuple[list[Entry], list[int]]:
    """The entries and their states."""
    sheet = Sheet(payload, _KNOWN_COLUMNS, what)
    counts = varint.Cursor(sheet.raw(_COUNTS), what)
    count = counts.number(MAX_ROWS)
    counts.finish()
    if not count:
        raise sheet.damaged("has no rows")
    kinds = sheet.numbers(_KIND, count)
    if max(kinds) >= len(KIND_NAMES):
        raise UnsupportedError(f"{what} has the unknown entry type {max(kinds)}", NEWER_HINT)
    sizes = sheet.numbers(_SIZE, count, limits.MAX_FILE_SIZE)
    if any(size for kind, size in zip(kinds, sizes, strict=True) if kind != FILE):
        raise sheet.damaged("gives a size to something that is no file")
    fields = (
        _parse_paths(sheet, count),
        kinds,
        _shared_objects(sheet.numbers(_MODE, count, 0o7777)),
        _shared_objects(sheet.numbers(_UID, count, limits.MAX_ID)),
        _shared_objects(sheet.numbers(_GID, count, limits.MAX_ID)),
        _shared_objects(sheet.strings(_USER, count, limits.MAX_OWNER_NAME)),
        _shared_objects(sheet.strings(_GROUP, count, limits.MAX_OWNER_NAME)),
        _parse_times(sheet, count),
        sizes,
        sheet.strings(_TARGET, count, limits.MAX_PATH),
        sheet.numbers(_MAJOR, count, limits.MAX_ID),
        sheet.numbers(_MINOR, count, limits.MAX_ID),
        _parse_xattrs(sheet, count),
        sheet.numbers(_LINK, count),
        _parse_extents(sheet, sizes),
    )
    entries = list(map(tuple.__new__, itertools.repeat(Entry), zip(*fields, strict=True)))
    return entries, sheet.numbers(_STATE, count, _MAX_STATE)


def _shared_objects(values: list[Any]) -> list[Any]:
    """Equal values become one object, which matters with a million entries in memory."""
    return list(map({value: value for value in set(values)}.__getitem__, values))


def _parse_paths(sheet: Sheet, count: int) -> list[bytes]:
    shared = sheet.numbers(_SHARED, count, limits.MAX_PATH)
    suffixes = sheet.strings(_SUFFIX, count, limits.MAX_PATH)
    lengths = list(map(operator.add, shared, map(len, suffixes)))
    if sum(lengths) > MAX_SHEET or max(lengths) > limits.MAX_PATH:
        raise LimitError(f"{sheet.what} claims paths past the format's limit")
    if not all(lengths) or any(map(operator.gt, shared, (0, *lengths))):
        raise sheet.damaged("has a malformed path")
    path = b""
    return [path := path[:cut] + suffix for cut, suffix in zip(shared, suffixes, strict=True)]


def _parse_times(sheet: Sheet, count: int) -> list[int]:
    seconds = list(itertools.accumulate(unfold_signs(sheet.numbers(_SECONDS, count))))
    if max(map(abs, seconds)) > limits.MAX_SECONDS:
        raise sheet.damaged("has a time out of range")
    fractions = sheet.numbers(_NANOSECONDS, count, NANOSECONDS - 1)
    return [whole * NANOSECONDS + part for whole, part in zip(seconds, fractions, strict=True)]


def _parse_xattrs(sheet: Sheet, count: int) -> list[tuple[tuple[bytes, bytes], ...]]:
    if not sheet.raw(_XATTRS):
        return [()] * count
    cursor = varint.Cursor(sheet.raw(_XATTRS), sheet.what)
    rows = []
    for _ in range(count):
        pairs: list[tuple[bytes, bytes]] = []
        size = 0
        for _ in range(cursor.number()):
            name, value = cursor.take(cursor.number()), cursor.take(cursor.number())
            size += len(name) + len(value)
            if size > limits.MAX_ATTRIBUTES:
                raise LimitError(f"{sheet.what} claims attributes past the format's limit")
            if not limits.is_attribute_name(name) or (pairs and name <= pairs[-1][0]):
                raise sheet.damaged("has a malformed attribute name")
            pairs.append((name, value))
        rows.append(tuple(pairs))
    cursor.finish()
    return _shared_objects(rows)


def _parse_extents(sheet: Sheet, sizes: list[int]) -> list[tuple[Extent, ...]]:
    counts = sheet.numbers(_EXTENTS, len(sizes))
    total = sum(counts)
    if total > MAX_EXTENTS:
        raise LimitError(f"{sheet.what} claims {total:,} extents, past the format's limit")
    stored = zip(
        sheet.numbers(_BLOCK, total),
        unfold_signs(sheet.numbers(_OFFSET, total)),
        sheet.numbers(_GAP, total),
        sheet.numbers(_REST, total),
        strict=True,
    )
    block_ends: dict[int, int] = {}
    rows = []
    for size, count in zip(sizes, counts, strict=True):
        extents, position = [], 0
        for block, offset, gap, rest in itertools.islice(stored, count):
            start, position = position + gap, size - rest
            length = position - start
            offset += block_ends.get(block, 0)
            end = block_ends[block] = offset + length
            if length <= 0 or offset < 0 or end > MAX_BLOCK_SIZE:
                raise sheet.damaged("has an extent out of range")
            extents.append(tuple.__new__(Extent, (block, offset, start, length)))
        rows.append(tuple(extents))
    return rows
