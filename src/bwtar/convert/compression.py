"""The compression that tar files and zip members come in.

The standard library's file classes take a damaged second stream of bzip2 or xz for the end of the
data, so the streams are driven here.
"""

import bz2
import importlib
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from bwtar.errors import CorruptError, LimitError, TruncatedError
from bwtar.records import Record

_ZSTD_MODULE = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_STEP = 1 << 20
_GZIP_FRAMING = 16 + zlib.MAX_WBITS
_LONGEST_MAGIC = 6
_SKIPPABLE_FRAMES = tuple(bytes([first]) + b"\x2a\x4d\x18" for first in range(0x50, 0x60))


class Compression(Record):
    name: str
    magics: tuple[bytes, ...]
    suffixes: tuple[str, ...]
    compressor: Callable[[], Any]
    decompressor: Callable[[int], Any]  # takes the memory budget
    allows_trailing_bytes: bool = False  # as its own program does


def _zstd() -> Any:
    """Loaded only for data that needs it."""
    return importlib.import_module(_ZSTD_MODULE)


def _zstd_compressor() -> Any:
    zstd = _zstd()
    return zstd.ZstdCompressor(options={zstd.CompressionParameter.checksum_flag: 1})


def _zstd_decompressor(memory: int) -> Any:
    """Takes the windows of `zstd --long`, which the library refuses unless it is told."""
    zstd = _zstd()
    window = zstd.DecompressionParameter.window_log_max
    least, most = window.bounds()
    return zstd.ZstdDecompressor(options={window: min(max(memory.bit_length() - 1, least), most)})


GZIP = Compression(
    "gzip",
    (b"\x1f\x8b",),
    (".tar.gz", ".tgz"),
    lambda: zlib.compressobj(wbits=_GZIP_FRAMING),
    lambda _: zlib.decompressobj(_GZIP_FRAMING),
    allows_trailing_bytes=True,
)
BZIP2 = Compression(
    "bzip2",
    (b"BZh",),
    (".tar.bz2", ".tbz2"),
    bz2.BZ2Compressor,
    lambda _: bz2.BZ2Decompressor(),
    allows_trailing_bytes=True,
)
XZ = Compression(
    "xz",
    (b"\xfd7zXZ\0",),
    (".tar.xz", ".txz"),
    lzma.LZMACompressor,
    lambda _: lzma.LZMADecompressor(lzma.FORMAT_XZ),
)
ZSTD = Compression(
    "zstd",
    (b"\x28\xb5\x2f\xfd", *_SKIPPABLE_FRAMES),
    (".tar.zst", ".tzst"),
    _zstd_compressor,
    _zstd_decompressor,
)
COMPRESSIONS = (GZIP, BZIP2, XZ, ZSTD)


def compressed(pieces: Iterator[bytes], compression: Compression) -> Iterator[bytes]:
    compressor = compression.compressor()
    yield from map(compressor.compress, pieces)
    yield compressor.flush()


def one_stream(stream: Any, name: str, data: bytes, pieces: Iterator[bytes]) -> Iterator[bytes]:
    """What a decompressor makes of `data` and then of `pieces`, a bounded amount at a time."""
    while not stream.eof:
        try:
            output = stream.decompress(data, _STEP)
        except (OSError, zlib.error, lzma.LZMAError, _zstd().ZstdError) as error:
            if "too much memory" in str(error):
                hint = "raise --memory"
                raise LimitError(f"its {name} window is past the memory budget", hint) from error
            raise CorruptError(f"its {name} data is damaged ({error})") from error
        data = getattr(stream, "unconsumed_tail", b"")  # only zlib hands input back
        if output:
            yield output
        elif not stream.eof and not data and not (data := next(pieces, b"")):
            raise TruncatedError(f"truncated inside its {name} data")


class Expansion:
    """The data of every stream. Zeros may stand between the streams, and after them."""

    def __init__(self, pieces: Iterator[bytes], compression: Compression, memory: int) -> None:
        self.trailing = 0  # the bytes after the last stream, if they are not all zeros
        self._pieces = pieces
        self._compression = compression
        self._memory = memory

    def __iter__(self) -> Iterator[bytes]:
        compression, data = self._compression, b""
        while data := self._past_padding(data):
            if compression.allows_trailing_bytes and not data.startswith(compression.magics):
                self.trailing = len(data) + sum(map(len, self._pieces))
                return
            stream = compression.decompressor(self._memory)
            yield from one_stream(stream, compression.name, data, self._pieces)
            data = stream.unused_data

    def _past_padding(self, data: bytes) -> bytes:
        """Enough to tell a magic number by, if there is that much."""
        data = data.lstrip(b"\0")
        while len(data) < _LONGEST_MAGIC and (more := next(self._pieces, b"")):
            data = (data + more).lstrip(b"\0")
        return data
