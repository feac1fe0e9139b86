"""The default level: unlike parts are sorted apart, and coded with rank, or if short, with wfc."""

from functools import partial

from bwtar.bitstream.recipe import Recipe
from bwtar.codecs import bwt, sampling, stages
from bwtar.codecs.auto.filter_chain import Chain
from bwtar.codecs.pipelines import parts
from bwtar.codecs.registry import parse_codec
from bwtar.native.buffers import Span, Workspace

_RANK, _WFC = parse_codec("rank"), parse_codec("wfc")

# Short parts get wfc too, but only in a block too short to be one of many: the blocks of a long
# run of files are all more than half full.
_SMALL_INPUT = 8 << 20


def choose_filters(chain: Chain, work: Workspace) -> None:
    if len(chain.raw) >= sampling.MIN_SIZE:  # a shorter block is spared loading them
        from bwtar.codecs.auto import filter_trials

        filter_trials.choose_filters(chain, work)


def _need(size: int) -> int:
    return max(stages.shrinking_memory(codec, size) for codec in (_RANK, _WFC))


def memory(size: int) -> int:
    return parts.shared_memory(_need, size)


def least_memory(size: int) -> int:
    return bwt.TOUCHED * size


def encode(chain: Chain, may_refilter: bool, work: Workspace) -> tuple[Recipe, Span]:
    pieces = parts.cut(chain.data, work)
    coder = partial(stages.shrink, _WFC if _affords_wfc(chain, pieces, work) else _RANK)
    return chain.coded(*parts.shrink(parts.LIGHT, pieces, chain.data, coder, _need, work))


def _affords_wfc(chain: Chain, pieces: list[Span], work: Workspace) -> bool:
    """Its time follows the size of its output, which should be no more than a short block's."""
    if len(chain.raw) <= sampling.SHORT:
        return True
    if len(chain.raw) >= _SMALL_INPUT or len(pieces) == 1 or max(map(len, pieces)) > sampling.SHORT:
        return False
    return sampling.profile(chain.data, work).coded_size(len(chain.data)) <= sampling.SHORT
