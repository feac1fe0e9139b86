"""`--best`: codes a block in each way that could win, and keeps the smallest."""

from collections.abc import Iterator, Sequence

from bwtar.bitstream.recipe import Recipe
from bwtar.codecs import layouts, sampling
from bwtar.codecs.auto import filter_trials
from bwtar.codecs.auto.filter_chain import Chain
from bwtar.codecs.auto.smallest import Smallest, payloads
from bwtar.codecs.filters import reverse
from bwtar.codecs.registry import Codec, filter_named, parse_codec
from bwtar.native.buffers import Span, Workspace

_LZMA = parse_codec("lzma")
_STRONGEST = [*map(parse_codec, ("m03", "wfc")), _LZMA]
_ALL = [*_STRONGEST, *map(parse_codec, ("if", "rank"))]
_REVERSE = (filter_named("reverse").id,)

_SHORT = 1 << 20  # up to here, the whole block is its own sample
_SAMPLE_SHARE = 32
_SAMPLE_SLICES = 8

# How large a result may be, in thousandths of the best so far, and still be worth following up.
_CLOSE = 1016
_CLOSE_TO_LZMA = 1120  # a sample says less about lzma against sorting than about two sorters
_LZMA_CLOSE = 1040
_REVERSAL_GAINS = 997

choose_filters = filter_trials.choose_filters


def memory(size: int) -> int:
    """The most that `encode` takes."""
    return Smallest.memory(_ALL, size)


def encode(chain: Chain, may_refilter: bool, work: Workspace) -> tuple[Recipe, Span]:
    """The smallest coding of a filtered block, or with `may_refilter`, of it filtered otherwise."""
    winner = Smallest(chain, work)
    if len(chain.raw) > _SHORT:
        with work.scope():
            size = max(len(chain.data) // _SAMPLE_SHARE, _SHORT // 8)
            sample = sampling.sample(chain.data, size, size // _SAMPLE_SLICES, work)
            codecs = _contenders(_sizes(_STRONGEST, sample, work))
            backwards = may_refilter and _LZMA not in codecs and _reversal_gains(sample, work)
        if backwards:
            chain.apply_named(_REVERSE)
        winner.challenge(codecs)
        return winner.result

    codecs = _contenders(winner.challenge(_ALL))
    if may_refilter:
        least = chain.side_size + sampling.cost(chain.data, work)
        for _ in _refilterings(chain, work):
            cost = chain.side_size + sampling.cost(chain.data, work)
            if 1000 * cost <= _CLOSE * least:
                winner.challenge(codecs)
                least = min(least, cost)
    return winner.result


def _sizes(codecs: Sequence[Codec], data: Span, work: Workspace) -> dict[Codec, int]:
    return {codec: len(payload) for codec, payload in payloads(codecs, data, work)}


def _contenders(sizes: dict[Codec, int]) -> list[Codec]:
    """The codecs that could win on data like that on which they gave `sizes`."""

    def could_beat(codec: Codec, rival: Codec) -> bool:
        margin = _LZMA_CLOSE if codec == _LZMA else _CLOSE_TO_LZMA if rival == _LZMA else _CLOSE
        return 1000 * sizes[codec] <= margin * sizes[rival]

    close = [codec for codec in sizes if all(could_beat(codec, rival) for rival in sizes)]
    return close or _STRONGEST


def _reversal_gains(sample: Span, work: Workspace) -> bool:
    backwards = work.take(len(sample))
    reverse.encode(sample, backwards, work)
    return 1000 * sampling.cost(backwards, work) < _REVERSAL_GAINS * sampling.cost(sample, work)


def _refilterings(chain: Chain, work: Workspace) -> Iterator[None]:
    """Put the chain through the other filterings that may suit its block, pausing at each."""
    was_filtered = bool(chain.steps)
    chain.apply_named(_REVERSE)
    yield
    plans = [[(len(chain.raw), layout)] for layout in layouts.candidates(chain.raw, work)]
    for plan in [None, *plans] if was_filtered else plans:
        chain.reset()
        filter_trials.subtract(chain, plan, work)
        yield
        chain.apply_named(_REVERSE)
        yield
