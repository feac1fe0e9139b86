"""How one block was coded: the record that the codecs and the container share."""

from typing import NamedTuple

MAX_BLOCK_SIZE = 1 << 30
MAX_FILTERS = 4


class FilterStep(NamedTuple):
    id: int
    size: int  # of the filter's output
    side: bytes  # whatever else its decoder needs


class Recipe(NamedTuple):
    pipeline: int
    parameter: int
    raw_size: int
    filters: tuple[FilterStep, ...] = ()
