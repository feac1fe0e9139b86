"""Codes one block, choosing whatever the settings leave open."""

from bwtar.bitstream.recipe import Recipe
from bwtar.codecs import bwt, sampling, stages
from bwtar.codecs.auto import best, filter_chain
from bwtar.codecs.registry import Codec, parse_codec
from bwtar.codecs.settings import Settings
from bwtar.native.buffers import Span, Workspace

_STORE, _RANK, _WFC, _WZIP = map(parse_codec, ("store", "rank", "wfc", "wzip"))
_SHORT = 768 << 10  # up to here, the stronger coder's time goes unnoticed
_FEW_RUNS = 8  # a block that wzip shrinks this many times takes rank little time
_SPARE = 16 << 20


def memory(size: int, settings: Settings) -> int:
    """The most workspace that `encode_block` takes for `size` bytes of data."""
    if settings.codec is None and settings.level == "best":
        coding = best.memory(size)
    else:
        codecs = [settings.codec] if settings.codec else [_RANK, _WFC, _WZIP]
        coding = size + max(stages.memory(codec, size, encoding=True) for codec in codecs)
    return size + max(coding, (1 + stages.FILTER_MEMORY) * size) + _SPARE


def encode_block(data: Span, settings: Settings, work: Workspace) -> tuple[Recipe, Span]:
    """The recipe and the payload, which is `data` itself or lives in the caller's scope.

    The payload and the filters' side data together are never longer than `data`.
    """
    stored = Recipe(_STORE.id, 0, len(data)), data
    if not data or (settings.codec == _STORE and not settings.filters):
        return stored
    chain = filter_chain.Chain(data, work)
    if settings.filters is None:
        filter_chain.choose(chain, work)
    else:
        chain.apply_named(settings.filters)

    codec, payload = settings.codec, None
    if codec is None and not sampling.is_noise(chain.data):
        if settings.level == "best":
            return best.encode(chain, settings.filters is None, work)
        if settings.level == "fast":
            codec, payload = _encode_quickly(chain.data, work)
        else:
            codec = _WFC if len(data) <= _SHORT else _RANK
            payload = _encode(codec, chain.data, work)
    elif codec and codec != _STORE:
        payload = _encode(codec, chain.data, work)
    if codec is None or payload is None:
        codec, payload = _STORE, chain.data
    if len(payload) + chain.side_size > len(data):
        return stored
    return Recipe(*codec, len(data), chain.steps), payload


def _encode(codec: Codec, data: Span, work: Workspace) -> Span | None:
    """The payload, if it is no longer than `data`. It reuses the memory of the sort."""
    column = bwt.forward(data, work) if codec.pipeline.sorts else None
    out = work.take(len(data))
    if column is None:
        size = stages.encode(codec, data, out, work)
    else:
        size = stages.encode_column(codec, column, out, work)
    return None if size is None else out[:size]


def _encode_quickly(data: Span, work: Workspace) -> tuple[Codec, Span | None]:
    """wzip, unless rank costs little more time, or wzip's fixed codes gain nothing."""
    column, out = bwt.forward(data, work), work.take(len(data))
    codec, size = _WZIP, stages.encode_column(_WZIP, column, out, work)
    if size is None or size < len(data) // _FEW_RUNS:
        codec, size = _RANK, stages.encode_column(_RANK, column, out, work)
    return codec, None if size is None else out[:size]
