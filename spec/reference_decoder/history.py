"""history.md: a state's members, from its layers. Every list of chunks is checked too."""

from collections.abc import Callable
from itertools import pairwise

from entries import REMOVED, Entry, read_entries
from frames import CHUNKS, PAGE, ROOT, Frame
from index import ListedBlock, ListedPage, Place, Root, read_root
from sheets import Sheet
from verdicts import Damaged, Refusal, within

COUNTS, DIGEST, BLOCK_STEP, GAP, LENGTH = range(5)

FrameAt = Callable[[Place, int], Frame]  # the frame that has a place, and must have a type


class NoSuchState(Refusal):
    verdict = "no such state"


def read_layers(frame_at: FrameAt, top: Place) -> list[Root]:
    """The oldest first."""
    layers = [read_root(frame_at(top, ROOT))]
    while layers[0].base:
        within(len(layers) + 1, 1, 64, "the number of layers")
        layers.insert(0, read_root(frame_at(layers[0].base, ROOT)))
    return layers


def state_roots(frame_at: FrameAt, commits: list[Place]) -> dict[int, Place]:
    """By each state's number. `commits` are the roots that the trailers name."""
    listed = [state for layer in read_layers(frame_at, commits[-1]) for state in layer.states]
    if listed:
        return dict(listed)
    first = read_root(frame_at(commits[0], ROOT))
    is_placeholder = not first.pages and not first.dropped and len(commits) > 1
    return dict(enumerate(commits[is_placeholder:], first.dropped + 1))


def read_state(
    frame_at: FrameAt, commits: list[Place], number: int | None = None
) -> tuple[list[Entry], list[ListedBlock]]:
    """The members of a state, or of the last, and all the blocks up to it."""
    top = commits[-1] if number is None else state_roots(frame_at, commits).get(number)
    if top is None:
        raise NoSuchState(str(number))
    found: dict[bytes, Entry] = {}
    blocks: list[ListedBlock] = []
    for layer in read_layers(frame_at, top):
        blocks += layer.blocks
        rows = [row for page in layer.pages for row in read_page(frame_at, page)]
        if any(earlier.path >= later.path for earlier, later in pairwise(rows)):
            raise Damaged("the index's paths do not ascend")
        for row in rows:
            found[row.path] = row
            for block, place, _, length in row.extents:
                check_stretch(blocks, block, place + length)
        for place in layer.chunk_lists:
            check_chunks(frame_at(place, CHUNKS), blocks)
    return [row for _, row in sorted(found.items()) if row.kind != REMOVED], blocks


def read_page(frame_at: FrameAt, page: ListedPage) -> list[Entry]:
    entries = read_entries(frame_at((page.offset, page.size), PAGE).payload)
    if (entries[0].path, len(entries)) != (page.first, page.rows):
        raise Damaged(f"the page at offset {page.offset} differs from what the root says of it")
    return entries


def check_stretch(blocks: list[ListedBlock], block: int, end: int) -> None:
    if block >= len(blocks) or end > blocks[block].raw_size:
        raise Damaged("an extent or a chunk lies outside the blocks")


def check_chunks(frame: Frame, blocks: list[ListedBlock]) -> None:
    sheet = Sheet(frame.payload, last_known=LENGTH)
    counts = sheet.fields(COUNTS)
    count = within(counts.varint(), 1, 2**16, "the chunk count")
    within(counts.varint(), 0, 2, "the grain")
    counts.finish()
    digests = sheet.fields(DIGEST)
    digests.take(20 * count)
    digests.finish()
    block = end = 0
    columns = (sheet.numbers(column, count) for column in (BLOCK_STEP, GAP, LENGTH))
    for step, gap, length in zip(*columns, strict=True):
        block += step
        end = (0 if step else end) + gap + within(length, 1, 2**30, "a chunk's length")
        check_stretch(blocks, block, end)
