"""The contexts that `cm` uses for each kind of data. They are part of the format."""

from typing import NamedTuple

from bwtar.bitstream import cm_layout as layout


class Context(NamedTuple):
    mask: int  # of the last eight bytes, the latest lowest
    first: int = layout.NOTHING
    second: int = layout.NOTHING


class Profile(NamedTuple):
    contexts: tuple[Context, ...]
    selector: int  # the feature that picks a set of weights
    match_lengths: tuple[int, int]
    last_bytes: bytes  # symbols are the other bytes in rising order, and then these

    @property
    def order(self) -> bytes:
        return bytes(range(256)).translate(None, self.last_bytes) + self.last_bytes


TEXT = Profile(
    contexts=(
        Context(0xFF),
        Context(0xFFFF),
        Context(0xFFFFFFFF),
        Context(0xFFFFFFFFFFFF),
        Context(0, layout.TOKEN, layout.LAST_WORD),
        Context(0, layout.TOKEN),
        Context(0, layout.TOKEN, layout.MARKS),
        Context(0xFF, layout.ABOVE),
        Context(0, layout.TOKEN, layout.BRACKET),
        Context(0, layout.SHAPE),
        Context(0, layout.LINE),
        Context(0, layout.TOKEN, layout.EARLIER_WORD),
    ),
    selector=layout.SITUATION,
    match_lengths=(7, 16),
    last_bytes=b"\t \n\r.,;:!?)]}>([{<\"'`=+-*/&|_0123456789"
    b"AEIOUYBCDFGHJKLMNPQRSTVWXZaeiouyhlrnmwvbpfgkcqjxzstd",
)
BINARY = Profile(
    contexts=(
        Context(0xFF),
        Context(0xFFFF),
        Context(0xFFFFFF),
        Context(0xFFFFFFFF),
        Context(0xFFFFFFFFFFFF),
        Context(0xFF00),
        Context(0xFFFF00),
        Context(0xFFFF0000),
        Context(0xF0F0F0F0),
        Context(0xFFFFFF000000),
        Context(0, layout.RECORD, layout.FIELD),
        Context(0xFF, layout.AFTER_BYTE),
    ),
    selector=layout.SITUATION,
    match_lengths=(5, 12),
    last_bytes=b"",
)
PROFILES = TEXT, BINARY
