"""A block on its way through filters."""

from collections.abc import Callable
from functools import partial

from bwtar.bitstream.recipe import MAX_FILTERS, FilterStep, Recipe
from bwtar.codecs.registry import Codec, filter_named, filter_with_id
from bwtar.native.buffers import Span, Workspace
from bwtar.native.copying import copy_into

Transform = Callable[[Span, Span], tuple[int, bytes] | None]  # from data and out, as `encode`


class Chain:
    """A block and the filters that it has been through. It takes one buffer, whatever they are."""

    def __init__(self, raw: Span, work: Workspace) -> None:
        self.raw = self.data = raw
        self.steps: tuple[FilterStep, ...] = ()
        self._work = work
        self._home = work.take(len(raw))

    @property
    def side_size(self) -> int:
        return sum(len(step.side) for step in self.steps)

    def coded(self, codec: Codec, payload: Span) -> tuple[Recipe, Span]:
        """The block's recipe and payload, given those of the filtered data."""
        return Recipe(*codec, len(self.raw), self.steps), payload

    def reset(self) -> None:
        self.data, self.steps = self.raw, ()

    def apply(self, name: str, transform: Transform) -> None:
        if len(self.steps) == MAX_FILTERS:
            return
        with self._work.scope():
            size = len(self.data)
            out = self._work.take(size) if self.steps else self._home
            if (result := transform(self.data, out)) is None:
                return
            size, side = result
            if self.steps:
                copy_into(self._home, out[:size])
        self.data = self._home[:size]
        self.steps += (FilterStep(filter_named(name).id, size, side),)

    def apply_named(self, ids: tuple[int, ...]) -> None:
        for each in map(filter_with_id, ids):
            self.apply(each.name, partial(each.module.encode, work=self._work))
