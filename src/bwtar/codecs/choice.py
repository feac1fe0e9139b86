"""Codes one block, choosing whatever the settings leave open."""

from bwtar.codecs import bwt, stages
from bwtar.codecs.registry import Codec, filter_with_id, parse_codec
from bwtar.codecs.settings import Settings
from bwtar.native.buffers import Span, Workspace
from bwtar.recipe import FilterStep, Recipe

_STORE = parse_codec("store")
_RANK = parse_codec("rank")
_SPARE = 16 << 20


def memory(size: int, settings: Settings) -> int:
    """The most workspace that `encode_block` takes for `size` bytes of data."""
    return 2 * size + max(stages.memory(settings.codec or _RANK, size, True), 2 * size) + _SPARE


def encode_block(data: Span, settings: Settings, work: Workspace) -> tuple[Recipe, Span]:
    """The recipe and the payload, which is `data` itself or lives in the caller's scope.

    The payload and the filters' side data together are never longer than `data`.
    """
    stored = Recipe(_STORE.id, 0, len(data)), data
    if not data:
        return stored
    filtered, steps = _filter(data, settings.filters or (), work)
    codec = settings.codec or _RANK
    room = len(data) - 1 - sum(len(step.side) for step in steps)
    payload = _encode(codec, filtered, room, work) if room > 0 else None
    return stored if payload is None else (Recipe(*codec, len(data), steps), payload)


def _filter(
    data: Span, ids: tuple[int, ...], work: Workspace
) -> tuple[Span, tuple[FilterStep, ...]]:
    home = work.take(len(data) if ids else 0)
    steps = []
    for number in ids:
        with work.scope():
            out = work.take(len(data))
            if result := filter_with_id(number).module.encode(data, out, work):
                size, side = result
                data = home[:size]
                data.view[:] = out.view[:size]
                steps.append(FilterStep(number, size, side))
    return data, tuple(steps)


def _encode(codec: Codec, data: Span, room: int, work: Workspace) -> Span | None:
    if codec.pipeline.sorts:
        column = bwt.forward(data, work)
        out = work.take(room)
        size = stages.encode_column(codec, column, out, work)
    else:
        out = work.take(room)
        size = stages.encode(codec, data, out, work)
    return None if size is None else out[:size]
