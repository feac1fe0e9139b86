"""The contexts that `cm` uses for each kind of data. They are part of the format.

tools/tune_cm.py chose them, on 1 to 2.5 MB for each, mostly from Debian 12. `TEXT`: C and C++
headers, Python, Perl, XML, JSON and Calgary's books. `BINARY`: x86-64 libraries, object files,
bytecode, a font, and Calgary's and Canterbury's binaries. `TABLE`: logs, listings and a CSV file.
"""

from bwtar.bitstream import cm_layout as layout
from bwtar.records import Record


class Context(Record):
    mask: int  # of the last eight bytes, the latest lowest
    first: int = layout.NOTHING
    second: int = layout.NOTHING


class Profile(Record):
    contexts: tuple[Context, ...]
    match_lengths: tuple[int, int]
    last_bytes: bytes  # symbols are the other bytes in rising order, and then these
    seams: bytes  # the first byte of each class; only a writer needs them

    @property
    def order(self) -> bytes:
        return bytes(range(256)).translate(None, self.last_bytes) + self.last_bytes


# Like characters stand together, so that the tree's first decisions are between classes.
_CHARACTERS = (
    b"\t \n\r.,;:!?)]}>([{<\"'`=+-*/&|_0123456789"
    b"AEIOUYBCDFGHJKLMNPQRSTVWXZaeiouyhlrnmwvbpfgkcqjxzstd"
)
_SEAMS = b'\t.)("=_0ABah'
_SUFFIXES = tuple(Context((1 << 8 * length) - 1) for length in (1, 2, 3, 4, 6))

TEXT = Profile(
    contexts=(
        *_SUFFIXES,
        Context(0, layout.TOKEN),
        Context(0, layout.TOKEN, layout.LAST_WORD),
        Context(0, layout.TOKEN, layout.MARKS),
        Context(0, layout.SHAPE),
        Context(0, layout.LONG_SHAPE),
        Context(0, layout.LINE),
        Context(0, layout.SHAPE, layout.CELL_ABOVE),
    ),
    match_lengths=(7, 16),
    last_bytes=_CHARACTERS,
    seams=_SEAMS,
)
BINARY = Profile(
    contexts=(
        *_SUFFIXES[:4],
        Context(0xFF00FF),
        Context(0xFF00),
        Context(0xFFFF00),
        Context(0xE0E0E0E0E0E0),
        Context(0xFFFFFF000000),
        Context(0xFFFFFF0000000000),
        Context(0, layout.RECORD, layout.FIELD),
        Context(0xFF, layout.AFTER_PAIR),
    ),
    match_lengths=(5, 12),
    last_bytes=b"",
    seams=bytes(range(0, 256, 16)),
)
TABLE = Profile(
    contexts=(
        *_SUFFIXES,
        Context(0xFF, layout.AFTER_PAIR),
        Context(0xFF, layout.ABOVE),
        Context(0, layout.TOKEN, layout.MARKS),
        Context(0, layout.SHAPE),
        Context(0, layout.CELL),
        Context(0, layout.LINE),
        Context(0, layout.SHAPE, layout.CELL_ABOVE),
    ),
    match_lengths=(7, 16),
    last_bytes=_CHARACTERS,
    seams=_SEAMS,
)
PROFILES = TEXT, BINARY, TABLE
