"""Codes a block with one pipeline."""

from bwtar.bitstream.recipe import Recipe
from bwtar.codecs import bwt, stages
from bwtar.codecs.auto.filter_chain import Chain
from bwtar.codecs.registry import STORE, Codec
from bwtar.native.buffers import Span, Workspace


def memory(codec: Codec, size: int) -> int:
    """The most that `encode` takes."""
    return size + stages.memory(codec, size, encoding=True)


def encode(codec: Codec, chain: Chain, work: Workspace) -> tuple[Recipe, Span]:
    """Stores the filtered block if the pipeline makes it grow. It reuses the memory of the sort."""
    column = bwt.forward(chain.data, work) if codec.pipeline.sorts else None
    out = work.take(len(chain.data))
    if column is None:
        size = stages.encode(codec, chain.data, out, work)
    else:
        size = stages.encode_column(codec, column, out, work)
    return (chain.recipe(STORE), chain.data) if size is None else (chain.recipe(codec), out[:size])
