"""`--fast`: wzip, unless rank costs little more time, or wzip's fixed codes gain nothing."""

from bwtar.bitstream.recipe import Recipe
from bwtar.codecs import bwt, stages
from bwtar.codecs.auto import filter_trials, single
from bwtar.codecs.auto.filter_chain import Chain
from bwtar.codecs.filters import repeats
from bwtar.codecs.registry import STORE, parse_codec
from bwtar.native.buffers import Span, Workspace

_RANK, _WZIP = parse_codec("rank"), parse_codec("wzip")
_FEW_RUNS = 8  # a block that wzip shrinks this many times takes rank little time

# wzip pays more for a second copy than rank does, and what is taken out is not sorted. On source
# trees, programs and tables, a third of the usual length saved a tenth of the time and no size.
_SHORTER_REPEATS = 3


def choose_filters(chain: Chain, work: Workspace) -> None:
    filter_trials.choose_filters(
        chain, work, lambda profile: repeats.min_length(profile) // _SHORTER_REPEATS
    )


def memory(size: int) -> int:
    return max(single.memory(codec, size) for codec in (_RANK, _WZIP))


def encode(chain: Chain, may_refilter: bool, work: Workspace) -> tuple[Recipe, Span]:
    column, out = bwt.forward(chain.data, work), work.take(len(chain.data))
    codec, size = _WZIP, stages.encode_column(_WZIP, column, out, work)
    if size is None or size < len(chain.data) // _FEW_RUNS:
        codec, size = _RANK, stages.encode_column(_RANK, column, out, work)
    return (chain.recipe(STORE), chain.data) if size is None else (chain.recipe(codec), out[:size])
