"""Finds an archive's last trailer, and tells what kind of tail follows it."""

import enum

from bwtar.errors import CorruptError, TruncatedError
from bwtar.format import frames
from bwtar.format.frames import FRAME_HEADER_SIZE, HEADER_SIZE, MARKER, SALVAGE_HINT
from bwtar.format.index import TRAILER_SIZE, Trailer, parse_trailer
from bwtar.records import Record
from bwtar.storage.local import Storage

UNFINISHED_MESSAGE = "ends in an unfinished addition"
UNFINISHED_HINT = "either 'bwtar a' was interrupted, so run it again, or this copy was cut short"


class Tail(enum.Enum):
    NONE = enum.auto()
    UNFINISHED = enum.auto()  # sound frames that stop short of a trailer
    FOREIGN = enum.auto()  # bytes that are no frame


class Commit(Record):
    trailer: Trailer
    frame_count: int
    tail: Tail = Tail.NONE


def find_commit(storage: Storage, known_frame: int = HEADER_SIZE) -> Commit:
    """The last trailer is not before the `known_frame`."""
    try:
        return commit_at(storage, storage.size - TRAILER_SIZE) or _hop(storage, known_frame)
    except CorruptError as error:
        error.hint = SALVAGE_HINT
        raise


def commit_at(storage: Storage, offset: int) -> Commit | None:
    data = storage.read_at(offset, TRAILER_SIZE) if offset >= HEADER_SIZE else b""
    header = frames.parse_frame_header(data)
    if header is None or header.type != frames.TRAILER:
        return None
    if (payload := header.unseal(data[FRAME_HEADER_SIZE:])) is None:
        raise CorruptError(f"the trailer at byte {offset:,} is damaged")
    trailer = parse_trailer(payload, offset)
    if header.sequence > offset:
        raise CorruptError("the trailer has an impossible number")
    return Commit(trailer, header.sequence + 1)


def _hop(storage: Storage, offset: int) -> Commit:
    """Step from one frame header to the next, for an archive that does not end in a trailer."""
    last = None
    while offset < storage.size:
        start = storage.read_at(offset, FRAME_HEADER_SIZE)
        if len(start) < FRAME_HEADER_SIZE and start[: len(MARKER)] == MARKER[: len(start)]:
            break
        header = frames.parse_frame_header(start)
        if header is None:
            # Were it a damaged addition, there would be markers near the end.
            ending = storage.read_at(max(offset, storage.size - (1 << 16)), 1 << 16)
            if last and last.trailer.offset + TRAILER_SIZE == offset and MARKER not in ending:
                return last._replace(tail=Tail.FOREIGN)
            raise CorruptError(
                f"the bytes from {offset:,} on are no frame, and no trailer ends them"
            )
        if header.type == frames.TRAILER and offset + header.size <= storage.size:
            last = commit_at(storage, offset)
        offset += header.size
    if last is None:
        raise TruncatedError("truncated: it has no trailer")
    return last._replace(tail=Tail.UNFINISHED)
