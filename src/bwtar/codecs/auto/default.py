"""The default level: rank, or wfc for a short block."""

from bwtar.bitstream.recipe import Recipe
from bwtar.codecs.auto import filter_trials, single
from bwtar.codecs.auto.filter_chain import Chain
from bwtar.codecs.registry import parse_codec
from bwtar.native.buffers import Span, Workspace

_RANK, _WFC = parse_codec("rank"), parse_codec("wfc")
_SHORT = 768 << 10  # up to here, the stronger coder's time goes unnoticed

choose_filters = filter_trials.choose_filters


def memory(size: int) -> int:
    return max(single.memory(codec, size) for codec in (_RANK, _WFC))


def encode(chain: Chain, may_refilter: bool, work: Workspace) -> tuple[Recipe, Span]:
    return single.encode(_WFC if len(chain.raw) <= _SHORT else _RANK, chain, work)
