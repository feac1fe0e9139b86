"""The writer through which every frame passes."""

from typing import NamedTuple

from bwtar.archive.frames.protection import Protection
from bwtar.archive.frames.reader import FrameReader
from bwtar.format import frames
from bwtar.format.index import TRAILER_SIZE, Trailer
from bwtar.storage.output import Output


class Place(NamedTuple):
    """Of a whole frame."""

    offset: int
    size: int


class FrameWriter:
    """Starts an archive, or goes on after the last commit of an `earlier` one."""

    def __init__(
        self,
        output: Output,
        protection: Protection | None = None,
        features: int = 0,
        earlier: FrameReader | None = None,
    ) -> None:
        self.output = output
        self.features = earlier.features if earlier else features
        self.offset = self._sequence = 0
        if earlier:
            commit = earlier.last_commit()
            self.offset, self._sequence = commit.trailer.offset + TRAILER_SIZE, commit.frame_count

    def write(self, frame_type: int, payload: bytes | memoryview, skippable: bool = False) -> Place:
        if not self.offset:
            self.output.write(frames.pack_header(features=self.features))
            self.offset = frames.HEADER_SIZE
        data, mask, crc = frames.seal(bytes(payload))
        flags = frames.SKIPPABLE if skippable else 0
        header = frames.FrameHeader(frame_type, flags, mask, self._sequence, len(data), crc)
        self.output.write(header.pack())
        self.output.write(data)
        self._sequence += 1
        self.offset += header.size
        return Place(self.offset - header.size, header.size)

    def commit(self, root: Place) -> None:
        """Write the trailer, once all before it is on disk. The caller commits the output."""
        self.output.sync()
        self.write(frames.TRAILER, Trailer(*root, self.offset).pack())
