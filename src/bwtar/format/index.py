"""Index pages, their root, and the trailer that commits them (FORMAT.md, "Index")."""

import itertools
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from bwtar.bitstream import varint
from bwtar.bitstream.recipe import MAX_FILTERS
from bwtar.errors import CorruptError
from bwtar.format import blocks
from bwtar.format.blocks import BlockInfo
from bwtar.format.entry import MAX_PATH, Entry
from bwtar.format.frames import FRAME_HEADER_SIZE, HEADER_SIZE, MAX_PAYLOAD
from bwtar.format.row_sheets import MAX_ROWS, RowSheet, pack_rows, parse_rows
from bwtar.format.rows import Rows
from bwtar.format.sheets import Sheet, pack_numbers, pack_sheet, pack_strings

(
    _COUNTS,
    _PAGE_FIRST,
    _PAGE_OFFSET,
    _PAGE_SIZE,
    _PAGE_ROWS,
    _BLOCK_OFFSET,
    _BLOCK_SIZE,
    _RAW_SIZE,
    _STORED_SIZE,
    _DIGEST,
    _PIPELINE,
    _PARAMETER,
    _FILTER_COUNT,
    _FILTER,
    _KNOWN_COLUMNS,
) = range(15)

MAX_LISTED = 1 << 24  # pages, and blocks
_ROWS_PER_PAGE = 2048
_PAGE_WEIGHT = 1 << 20
_TRAILER = struct.Struct("<QQQ")
TRAILER_SIZE = FRAME_HEADER_SIZE + _TRAILER.size


class PageInfo(NamedTuple):
    first: bytes
    offset: int
    frame_size: int
    rows: int


class Root(NamedTuple):
    pages: list[PageInfo]
    blocks: list[BlockInfo]
    links: int  # the highest hard-link number in use


class Trailer(NamedTuple):
    root_offset: int
    root_size: int
    offset: int  # its own

    def pack(self) -> bytes:
        return _TRAILER.pack(*self)


def parse_trailer(payload: bytes, offset: int) -> Trailer:
    if len(payload) != _TRAILER.size:
        raise CorruptError("the trailer has the wrong length")
    trailer = Trailer(*_TRAILER.unpack(payload))
    if trailer.offset != offset:
        raise CorruptError("bytes are missing or added before the trailer")
    if not _lies_before(trailer.root_offset, trailer.root_size, offset):
        raise CorruptError("the trailer points outside the archive")
    return trailer


def _lies_before(offset: int, size: int, end: int) -> bool:
    return HEADER_SIZE <= offset <= end - size and 0 <= size - FRAME_HEADER_SIZE <= MAX_PAYLOAD


def paginate(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    page: list[Entry] = []
    weight = 0
    for entry in entries:
        own = entry.weight
        if page and (len(page) == _ROWS_PER_PAGE or weight + own > _PAGE_WEIGHT):
            yield page
            page, weight = [], 0
        page.append(entry)
        weight += own
    if page:
        yield page


def pack_page(entries: Sequence[Entry], method: int) -> bytes:
    return pack_rows(RowSheet(Rows(entries)), method)


def parse_page(payload: bytes, what: str) -> list[Entry]:
    rows, states, _ = parse_rows(payload, what)
    entries = list(rows)
    if any(states) or not _ascend([entry.path for entry in entries]):
        raise CorruptError(f"{what} has rows out of order")
    return entries


def _ascend(paths: list[bytes]) -> bool:
    return all(map(bytes.__lt__, paths, paths[1:]))


def check_page(entries: list[Entry], root: Root, number: int) -> None:
    """Refuse a page that is not the one that the root describes."""
    page = root.pages[number]
    overlaps = any(entries[-1].path >= later.first for later in root.pages[number + 1 : number + 2])
    if entries[0].path != page.first or len(entries) != page.rows or overlaps:
        raise CorruptError(f"the index page at byte {page.offset:,} does not match the root")
    count = len(root.blocks)
    for entry in entries:
        for block, offset, _, length in entry.extents:
            if block >= count or offset + length > root.blocks[block].raw_size:
                raise CorruptError(f"the index page at byte {page.offset:,} points past a block")


def pack_root(root: Root, method: int) -> bytes:
    columns = {
        _COUNTS: varint.pack(len(root.pages), len(root.blocks), root.links),
        _PAGE_FIRST: pack_strings([page.first for page in root.pages]),
        _FILTER_COUNT: pack_numbers([len(block.filters) for block in root.blocks]),
        _FILTER: pack_numbers([number for block in root.blocks for number in block.filters]),
    }
    for key in range(_PAGE_OFFSET, _BLOCK_OFFSET):
        columns[key] = pack_numbers([page[1:][key - _PAGE_OFFSET] for page in root.pages])
    for key in range(_BLOCK_OFFSET, _FILTER_COUNT):
        columns[key] = pack_numbers([block[:-1][key - _BLOCK_OFFSET] for block in root.blocks])
    return pack_sheet(columns, method)


def parse_root(payload: bytes, offset: int) -> Root:
    sheet = Sheet(payload, _KNOWN_COLUMNS, f"the index root at byte {offset:,}")
    counts = varint.Cursor(sheet.raw(_COUNTS), sheet.what)
    most = min(MAX_LISTED, offset // FRAME_HEADER_SIZE)
    page_count, block_count, links = counts.number(most), counts.number(most), counts.number()
    counts.finish()

    def of_blocks(key: int, limit: int = 2**63 - 1) -> list[int]:
        return sheet.numbers(key, block_count, limit)

    firsts = sheet.strings(_PAGE_FIRST, page_count, MAX_PATH)
    places = [sheet.numbers(key, page_count) for key in (_PAGE_OFFSET, _PAGE_SIZE)]
    pages = list(map(PageInfo, firsts, *places, sheet.numbers(_PAGE_ROWS, page_count, MAX_ROWS)))
    filter_counts = of_blocks(_FILTER_COUNT, MAX_FILTERS)
    filters = iter(sheet.numbers(_FILTER, sum(filter_counts), blocks.MAX_ID))
    fields = zip(
        *map(of_blocks, (_BLOCK_OFFSET, _BLOCK_SIZE, _RAW_SIZE, _STORED_SIZE)),
        of_blocks(_DIGEST, 2**64 - 1),
        of_blocks(_PIPELINE, blocks.MAX_ID),
        of_blocks(_PARAMETER, blocks.MAX_PARAMETER),
        [tuple(itertools.islice(filters, count)) for count in filter_counts],
        strict=True,
    )
    listed = list(map(BlockInfo._make, fields))
    for block in listed:
        blocks.check_raw_size(block.raw_size)
    frames: list[PageInfo | BlockInfo] = [*pages, *listed]
    if not all(_lies_before(frame.offset, frame.frame_size, offset) for frame in frames):
        raise sheet.damaged("points outside the archive")
    if not _ascend(firsts):
        raise sheet.damaged("lists pages out of order")
    return Root(pages, listed, links)
