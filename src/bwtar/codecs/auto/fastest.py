"""`--fastest`: zstd, and no sorting, not even of samples."""

from functools import partial

from bwtar.bitstream.recipe import Recipe
from bwtar.codecs import sampling
from bwtar.codecs.auto import single
from bwtar.codecs.auto.filter_chain import Chain
from bwtar.codecs.filters import repeats
from bwtar.codecs.registry import parse_codec
from bwtar.native.buffers import Span, Workspace

_ZSTD = parse_codec("zstd")


def choose_filters(chain: Chain, work: Workspace) -> None:
    if sampling.is_noise(chain.raw):
        profile = sampling.profile(chain.raw, work)
        chain.apply("repeats", partial(repeats.remove, profile=profile, work=work))


def memory(size: int) -> int:
    return single.memory(_ZSTD, size)


def encode(chain: Chain, may_refilter: bool, work: Workspace) -> tuple[Recipe, Span]:
    return single.encode(_ZSTD, chain, work)
