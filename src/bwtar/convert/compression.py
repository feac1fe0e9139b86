"""The compression that tar files come in.

The standard library's file classes take a damaged second stream of bzip2 or xz for the end of the
data, so the streams are driven here.
"""

import bz2
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from bwtar.errors import CorruptError, TruncatedError

_STEP = 1 << 20
_GZIP_FRAMING = 16 + zlib.MAX_WBITS


class Compression(NamedTuple):
    name: str
    magic: bytes
    suffixes: tuple[str, ...]
    compressor: Callable[[], Any]
    decompressor: Callable[[], Any]


COMPRESSIONS = (
    Compression(
        "gzip",
        b"\x1f\x8b",
        (".tar.gz", ".tgz"),
        lambda: zlib.compressobj(wbits=_GZIP_FRAMING),
        lambda: zlib.decompressobj(_GZIP_FRAMING),
    ),
    Compression("bzip2", b"BZh", (".tar.bz2", ".tbz2"), bz2.BZ2Compressor, bz2.BZ2Decompressor),
    Compression(
        "xz",
        b"\xfd7zXZ\0",
        (".tar.xz", ".txz"),
        lzma.LZMACompressor,
        lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ),
    ),
)


def compressed(pieces: Iterator[bytes], compression: Compression) -> Iterator[bytes]:
    compressor = compression.compressor()
    yield from map(compressor.compress, pieces)
    yield compressor.flush()


def expanded(pieces: Iterator[bytes], compression: Compression) -> Iterator[bytes]:
    """The data of every stream. Only zeros may stand between the streams, or after them."""
    data = b""
    while data := data.lstrip(b"\0") or _past_padding(pieces):
        stream = compression.decompressor()
        while not stream.eof:
            try:
                output = stream.decompress(data, _STEP)
            except (OSError, zlib.error, lzma.LZMAError) as error:
                raise CorruptError(f"its {compression.name} data is damaged ({error})") from error
            data = getattr(stream, "unconsumed_tail", b"")  # only zlib hands input back
            if output:
                yield output
            elif not stream.eof and not data and not (data := next(pieces, b"")):
                raise TruncatedError(f"truncated inside its {compression.name} data")
        data = stream.unused_data


def _past_padding(pieces: Iterator[bytes]) -> bytes:
    return next(filter(None, (piece.lstrip(b"\0") for piece in pieces)), b"")
