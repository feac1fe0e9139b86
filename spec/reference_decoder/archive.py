"""FORMAT.md, "Reading by the index". Every frame is checked first, used or not."""

import sys
from functools import partial

from blocks import Block, decode_block, read_block
from entries import Entry
from frames import BLOCK, TRAILER, Frame, check_header, read_frames
from history import read_state
from index import ListedBlock, read_trailer
from verdicts import Damaged, Truncated


def read_archive(archive: bytes, at: int | None = None) -> tuple[list[Entry], dict[int, bytes]]:
    """The members of the last state or of number `at`, and the data of each block that they use."""
    check_header(archive)
    frames = committed_frames(archive)
    by_place = {(frame.offset, frame.size): frame for frame in frames}
    commits = [read_trailer(frame) for frame in frames if frame.type == TRAILER]
    entries, listed_blocks = read_state(partial(frame_at, by_place), commits, at)

    block_frames = [frame for frame in frames if frame.type == BLOCK]
    if at is not None:
        del block_frames[len(listed_blocks) :]
    blocks = [read_block(frame.payload) for frame in block_frames]
    if list(map(listing, block_frames, blocks)) != listed_blocks:
        raise Damaged("the blocks differ from what the root says of them")
    used = {extent.block for entry in entries for extent in entry.extents}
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
