"""Finds the bytes that an archive of snapshots already holds, by the digests of chunks.

A chunk ends where the last few bytes say so, and so an edit spoils only the chunks that it touches.
There are three grains, of about 1.5, 12 and 100 KB, and a coarse chunk is a run of finer ones. New
data is recorded more coarsely as the archive or the file grows, which keeps the lists short: a
chunk takes about 45 bytes of memory, and a terabyte 15 million chunks. Older data is still found,
as a chunk that is not known is looked for in finer pieces too.
"""

import bisect
import hashlib
from array import array
from collections.abc import Sequence

from bwtar.archive.index.layers import read_sheet
from bwtar.archive.index.writer import IndexWriter
from bwtar.archive.read.index_reader import IndexReader
from bwtar.errors import CorruptError, FileError
from bwtar.format.chunks import DIGEST_SIZE, Chunks, parse_chunks
from bwtar.format.columns import zeros
from bwtar.format.frames import BLOCK, CHUNKS
from bwtar.format.rows import Extents
from bwtar.native.buffers import Span
from bwtar.native.cache import Kernel
from bwtar.records import Record
from bwtar.report import Report

_LEAST = 512
_LONGEST = 8 << 10, 64 << 10, 512 << 10  # at each grain, a chunk ends once it is this long
MOST_LEFT_OVER = _LONGEST[-1] + _LONGEST[0]
_COARSER_AT_COUNT = 2 << 20, 4 << 20
_COARSER_AT_POSITION = 1 << 30, 8 << 30
_FEWEST_SLOTS = 1 << 12
_DAMAGE_HINT = "'bwtar t' names the members that the damage affects"

_find_cuts = Kernel("probes.chunking.find_cuts")
_fill_slots = Kernel("probes.chunking.fill_slots")

Chunk = tuple[int, bytes]  # its length and digest


class Squeezed(Record):
    extents: Extents
    counts: "array[int]"  # of each file's extents
    used: int  # of the block, now


class ChunkIndex:
    """For one thread. The earlier states' chunks are loaded when it is first asked for any."""

    def __init__(self, earlier: IndexReader | None, report: Report) -> None:
        self._earlier = earlier
        self._report = report
        self._chunks = Chunks()
        self._stored = 0  # how many of them the archive lists already
        self._slots = array("I")  # open addressing: a chunk's number plus 1, or 0
        self._room = 0
        self._is_sound: dict[int, bool] = {}

    def cut(self, data: Span, position: int, final: bool) -> list[Chunk]:
        """Whole chunks from the start of `data`, which lies at `position` in its file.

        Unless it is `final`, fewer than `MOST_LEFT_OVER` bytes are left over, to come again.
        """
        return self._cut(data, array("q", [len(data)]), position, final)

    def _cut(self, data: Span, sizes: "array[int]", position: int, final: bool) -> list[Chunk]:
        if not self._slots:
            self._load()
        wanted = max(
            bisect.bisect(_COARSER_AT_COUNT, len(self._chunks)),
            bisect.bisect(_COARSER_AT_POSITION, position),
        )
        self._chunks.grain = max(self._chunks.grain, wanted)
        most = len(data) // _LEAST + len(sizes)
        ends, grains = zeros("I", most), zeros("B", most)
        count = _find_cuts(data, sizes, len(sizes), final, _LEAST, _LONGEST[0], ends, grains)
        cutter = _Cutter(self, data.view, [0, *ends[:count]], b"\0" + grains.tobytes(), wanted)
        return cutter.chunks(0, count, self._chunks.grain)

    def squeeze(self, buffer: Span, used: int, block: int, sizes: "array[int]") -> Squeezed:
        """Take what is known out of whole files, which lie end to end in a block from `used` on."""
        view, source, find = buffer.view, used, self.find
        chunks = iter(self._cut(buffer[used : used + sum(sizes)], sizes, 0, True))
        extents, counts = Extents(), array("I")
        for size in sizes:
            first, position, following = len(extents.block), 0, None
            while position < size:
                length, digest = next(chunks)
                place = find(digest)
                if place is None:
                    if used < source:
                        view[used : used + length] = view[source : source + length]
                    self.record(digest, block, used, length)
                    place, used = (block, used), used + length
                if place == following:
                    extents.length[-1] += length
                else:
                    extents.append(*place, position, length)
                following = place[0], place[1] + length
                position, source = position + length, source + length
            counts.append(len(extents.block) - first)
        return Squeezed(extents, counts, used)

    def find(self, digest: bytes) -> tuple[int, int] | None:
        """The block and offset of a chunk that `cut` gave, if the archive holds it intact."""
        slots, chunks = self._slots, self._chunks
        mask = len(slots) - 1
        slot = int.from_bytes(digest[:4], "little") & mask
        while number := slots[slot]:
            number -= 1
            if chunks.digests.startswith(digest, number * DIGEST_SIZE):
                block = chunks.block[number]
                if number >= self._stored or self._is_sound.get(block) or self._check(block):
                    return block, chunks.offset[number]
            slot = (slot + 1) & mask
        return None

    def record(self, digest: bytes, block: int, offset: int, length: int) -> None:
        """`block` is its place among all of the archive's blocks."""
        if not self._room:
            self._make_room()
        self._room -= 1
        self._chunks.append(digest, block, offset, length)
        slots, mask = self._slots, len(self._slots) - 1
        slot = int.from_bytes(digest[:4], "little") & mask
        while slots[slot]:
            slot = (slot + 1) & mask
        slots[slot] = len(self._chunks)

    def forget(self, block: int, offset: int) -> None:
        """Take back the last records, as far as they lie in that block from `offset` on."""
        chunks = self._chunks
        while len(chunks) > self._stored and chunks.block[-1] == block:
            if chunks.offset[-1] < offset:
                break
            chunks.pop()

    def save(self, index: IndexWriter) -> None:
        """Write what was recorded, once all the blocks have been written."""
        index.add_chunks(self._chunks, range(self._stored, len(self._chunks)))

    def _load(self) -> None:
        if self._earlier:
            self._chunks = stored_chunks(self._earlier, self._report)
        self._stored = len(self._chunks)
        self._make_room()

    def _make_room(self) -> None:
        count = len(self._chunks)
        size = max(1 << (2 * count).bit_length(), _FEWEST_SLOTS)
        self._slots, self._room = array("I", [0]) * size, size * 3 // 4 - count
        if count:
            _fill_slots(self._chunks.digests, count, DIGEST_SIZE // 4, self._slots, size - 1)

    def _check(self, block: int) -> bool:
        """Whether an earlier block's frame is intact. It is not decoded."""
        assert self._earlier
        if block not in self._is_sound:
            try:
                self._earlier.frames.read(BLOCK, *self._earlier.blocks[block][:2])
                self._is_sound[block] = True
            except (CorruptError, FileError) as error:
                self._is_sound[block] = False
                self._report.warn(f"{error}; storing its data anew", _DAMAGE_HINT)
        return self._is_sound[block]


def stored_chunks(archive: IndexReader, report: Report) -> Chunks:
    """A list that is damaged is left out, which costs only space."""
    chunks, raw_sizes = Chunks(), [block.raw_size for block in archive.blocks]
    for layer in archive.layers:
        for offset, size in layer.root.chunk_lists:
            try:
                listed = parse_chunks(read_sheet(archive.frames, CHUNKS, offset, size), offset)
                listed.check_within(raw_sizes, offset)
            except CorruptError as error:
                report.warn(f"{error}; some data may be stored a second time", _DAMAGE_HINT)
            else:
                chunks.extend(listed)
    return chunks


class _Cutter:
    """Joins fine chunks, which lie between `ends`, into those of the `wanted` grain."""

    def __init__(
        self, index: ChunkIndex, data: memoryview, ends: Sequence[int], grains: bytes, wanted: int
    ) -> None:
        self._find = index.find
        self._data, self._ends, self._grains, self._wanted = data, ends, grains, wanted

    def chunks(self, first: int, last: int, grain: int, closing: int = 0) -> list[Chunk]:
        """From boundary `first` to `last`: known chunks of any grain up to this, and new ones.

        One ends at the `closing` boundary whatever its grain.
        """
        data, ends = self._data, self._ends
        if not grain:
            return [
                (end - start, hashlib.sha256(data[start:end]).digest()[:DIGEST_SIZE])
                for start, end in zip(ends[first:last], ends[first + 1 : last + 1], strict=True)
            ]
        chunks = []
        for boundary in range(first + 1, last + 1):
            is_full = ends[boundary] - ends[first] >= _LONGEST[grain]
            if self._grains[boundary] >= grain or is_full or boundary == closing:
                chunks += self._whole_or_pieces(first, boundary, grain)
                first = boundary
        return chunks

    def _whole_or_pieces(self, first: int, last: int, grain: int) -> list[Chunk]:
        data = self._data[self._ends[first] : self._ends[last]]
        whole = len(data), hashlib.sha256(data).digest()[:DIGEST_SIZE]
        if self._find(whole[1]):
            return [whole]
        pieces = self.chunks(first, last, grain - 1, closing=last)
        if grain > self._wanted:
            return pieces
        known = [digest for _, digest in pieces if self._find(digest)]
        # One piece over and over, as in a run of zeros, would take an extent each time.
        return pieces if 2 * len(set(known)) > len(known) else [whole]
