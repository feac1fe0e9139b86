"""FORMAT.md, "Index": the root and the trailer."""

from itertools import islice
from typing import NamedTuple

from fields import Fields
from frames import Frame
from sheets import Sheet
from verdicts import Damaged, within

COUNTS, PAGE_FIRST, PAGE_OFFSET, PAGE_SIZE, PAGE_ROWS, BLOCK_OFFSET, BLOCK_SIZE = range(7)
RAW_SIZE, STORED_SIZE, DIGEST, PIPELINE, PARAMETER, FILTER_COUNT, FILTER = range(7, 14)


class ListedPage(NamedTuple):
    first: bytes
    offset: int
    size: int
    rows: int


class ListedBlock(NamedTuple):
    offset: int
    size: int
    raw_size: int
    stored_size: int
    digest: int
    pipeline: int
    parameter: int
    filters: list[int]


def read_root(frame: Frame) -> tuple[list[ListedPage], list[ListedBlock]]:
    sheet = Sheet(frame.payload, last_known=FILTER)
    counts = sheet.fields(COUNTS)
    pages, blocks, _highest_link = counts.varint(), counts.varint(), counts.varint()
    counts.finish()
    for count, name in (pages, "the page count"), (blocks, "the block count"):
        within(count, 0, min(2**24, frame.offset // 32), name)

    page_columns = (
        sheet.strings(PAGE_FIRST, pages),
        *(sheet.numbers(column, pages) for column in (PAGE_OFFSET, PAGE_SIZE, PAGE_ROWS)),
    )
    filter_counts = [
        within(count, 0, 4, "a block's filter count")
        for count in sheet.numbers(FILTER_COUNT, blocks)
    ]
    filters = iter(sheet.numbers(FILTER, sum(filter_counts)))
    block_columns = (
        *(sheet.numbers(column, blocks) for column in range(BLOCK_OFFSET, FILTER_COUNT)),
        [list(islice(filters, count)) for count in filter_counts],
    )
    return (
        [ListedPage(*row) for row in zip(*page_columns, strict=True)],
        [ListedBlock(*row) for row in zip(*block_columns, strict=True)],
    )


def read_trailer(frame: Frame) -> tuple[int, int]:
    """The root's offset and size."""
    fields = Fields(frame.payload, "the trailer")
    root_offset, root_size, own_offset = (fields.unsigned(8) for _ in range(3))
    fields.finish()
    if own_offset != frame.offset:
        raise Damaged(f"the trailer is at offset {frame.offset}, and says {own_offset}")
    return root_offset, root_size
