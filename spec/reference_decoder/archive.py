"""FORMAT.md, "Reading by the index". Every frame is checked first, used or not."""

import sys
from itertools import pairwise

from blocks import Block, decode_block, read_block
from entries import Entry, read_entries
from frames import BLOCK, PAGE, ROOT, TRAILER, Frame, check_header, read_frames
from index import ListedBlock, ListedPage, read_root, read_trailer
from verdicts import Damaged, Truncated


def read_archive(archive: bytes) -> tuple[list[Entry], dict[int, bytes]]:
    """The members, and the data of each block that they use."""
    check_header(archive)
    frames = committed_frames(archive)
    by_place = {(frame.offset, frame.size): frame for frame in frames}
    root = frame_at(by_place, read_trailer(frames[-1]), ROOT)
    listed_pages, listed_blocks = read_root(root)

    before_root = {place: frame for place, frame in by_place.items() if frame.offset < root.offset}
    entries = [entry for page in listed_pages for entry in read_page(before_root, page)]
    if any(earlier.path >= later.path for earlier, later in pairwise(entries)):
        raise Damaged("the index's paths do not ascend")

    block_frames = [frame for frame in before_root.values() if frame.type == BLOCK]
    blocks = [read_block(frame.payload) for frame in block_frames]
    if list(map(listing, block_frames, blocks)) != listed_blocks:
        raise Damaged("the blocks differ from what the root says of them")

    used = set()
    for entry in entries:
        for block, place, _, length in entry.extents:
            if block >= len(blocks) or place + length > blocks[block].raw_size:
                raise Damaged("an extent lies outside the blocks")
            used.add(block)
    return entries, {block: decode_block(blocks[block]) for block in sorted(used)}


def committed_frames(archive: bytes) -> list[Frame]:
    """The frames up to the last whole trailer, with it."""
    frames = list(read_frames(archive))
    while frames and frames[-1].type != TRAILER:
        frames.pop()
    if not frames:
        raise Truncated("the archive ends before its first trailer does")
    if frames[-1].offset + frames[-1].size < len(archive):
        print("warning: an unfinished addition is ignored", file=sys.stderr)
    return frames


def frame_at(frames: dict[tuple[int, int], Frame], place: tuple[int, int], wanted: int) -> Frame:
    if place not in frames or frames[place].type != wanted:
        raise Damaged(f"no frame of type {wanted} and size {place[1]} is at offset {place[0]}")
    return frames[place]


def read_page(frames: dict[tuple[int, int], Frame], page: ListedPage) -> list[Entry]:
    entries = read_entries(frame_at(frames, (page.offset, page.size), PAGE).payload)
    if (entries[0].path, len(entries)) != (page.first, page.rows):
        raise Damaged(f"the page at offset {page.offset} differs from what the root says of it")
    return entries


def listing(frame: Frame, block: Block) -> ListedBlock:
    """What the root must say of a block."""
    return ListedBlock(
        frame.offset,
        frame.size,
        block.raw_size,
        block.stored_size,
        block.digest,
        block.pipeline,
        block.parameter,
        [each.id for each in block.filters],
    )
