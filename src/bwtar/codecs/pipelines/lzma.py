"""The standard library's raw LZMA2 (spec/pipelines/lzma.md)."""

import lzma
from collections.abc import Mapping

from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace

_MIN_DICTIONARY = 4096
_MAX_DICTIONARY = 64 << 20
_MAX_SEARCH = 16 << 20  # the encoder takes 12 times this; the `repeats` filter reaches further
_PIECE = 1 << 20  # bounds the memory outside the workspace
_SEARCH = {"preset": 6, "nice_len": 128}


def _dictionary_size(size: int) -> int:
    return max(_MIN_DICTIONARY, min(size, _MAX_DICTIONARY))


def _chain(size: int, options: Mapping[str, int]) -> list[dict[str, int]]:
    return [{"id": lzma.FILTER_LZMA2, "dict_size": _dictionary_size(size), **options}]


def encode(data: Span, out: Span, parameter: int, work: Workspace) -> int | None:
    chain = _chain(min(len(data), _MAX_SEARCH), _SEARCH)
    compressor = lzma.LZMACompressor(lzma.FORMAT_RAW, filters=chain)
    size = 0
    for start in range(0, len(data), _PIECE):
        piece = compressor.compress(data.view[start : start + _PIECE])
        if start + _PIECE >= len(data):
            piece += compressor.flush()
        if size + len(piece) > len(out):
            return None
        out.view[size : size + len(piece)] = piece
        size += len(piece)
    return size


def decode(payload: Span, data: Span, parameter: int, work: Workspace) -> None:
    decompressor = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_chain(len(data), {}))
    read = size = 0
    while not decompressor.eof:
        source = payload.view[read : read + _PIECE * decompressor.needs_input]
        if decompressor.needs_input and not source:
            raise CorruptError("an lzma block ends too soon")
        read += len(source)
        try:
            piece = decompressor.decompress(source, min(_PIECE, len(data) - size + 1))
        except lzma.LZMAError as error:
            raise CorruptError("an lzma block is damaged") from error
        if size + len(piece) > len(data):
            raise CorruptError("an lzma block holds too many bytes")
        data.view[size : size + len(piece)] = piece
        size += len(piece)
    if size < len(data) or read < len(payload) or decompressor.unused_data:
        raise CorruptError("an lzma block has the wrong length")


def memory(size: int, parameter: int, encoding: bool) -> int:
    """liblzma takes this itself, not from the workspace."""
    own = 12 * _dictionary_size(min(size, _MAX_SEARCH)) if encoding else _dictionary_size(size)
    return own + 4 * _PIECE
