"""Reads one state's members from its layers (spec/history.md, "Layers")."""

import bisect
import functools
import itertools
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from bwtar.errors import CorruptError
from bwtar.format import index, sheets
from bwtar.format.blocks import BlockInfo
from bwtar.format.entry import REMOVED, Entry
from bwtar.format.frames import FRAME_HEADER_SIZE, PAGE, ROOT, SALVAGE_HINT
from bwtar.format.index import Page, Root, StateInfo
from bwtar.format.rows import Rows

if TYPE_CHECKING:
    from bwtar.archive.frames.reader import FrameReader

Bounds = tuple[bytes, bytes | None]  # from one path up to, but not including, another, if any
_CACHED_PAGES = 8  # of each layer


def read_sheet(frames: "FrameReader", frame_type: int, offset: int, size: int) -> bytes:
    try:
        payload = frames.read(frame_type, offset, size)
    except CorruptError as error:
        error.hint = SALVAGE_HINT
        raise
    frames.workers.admit(sheets.expanded_size(payload, "the index"))
    return payload


class Layer:
    """One root, on its `base`. `fetch(offset, size)` gives a page's payload."""

    def __init__(
        self,
        place: tuple[int, int],
        root: Root,
        base: "Layer | None",
        fetch: Callable[[int, int], bytes],
    ) -> None:
        self.place, self.root = place, root
        raw_sizes = array("I", [block.raw_size for block in root.blocks])
        if base:
            raw_sizes = base.raw_sizes + raw_sizes
        self.raw_sizes: array[int] = raw_sizes  # of the blocks that its pages may point to
        self.firsts = [page.first for page in root.pages]

        damage: dict[int, tuple[str, str]] = {}  # or each window would read its page again

        @functools.lru_cache(_CACHED_PAGES)
        def page(number: int) -> Page:
            if number in damage:
                raise CorruptError(*damage[number])
            offset, size = root.pages[number][1:3]
            try:
                parsed = index.parse_page(fetch(offset, size), f"the index page at byte {offset:,}")
                index.check_page(parsed, root, number, raw_sizes)
            except CorruptError as error:
                damage[number] = str(error), error.hint
                raise
            return parsed

        self.page, self.fetch = page, fetch

    @property
    def size(self) -> int:
        """Of its frames together."""
        return self.place[1] + sum(page.frame_size for page in self.root.pages)

    @property
    def states(self) -> list[StateInfo]:
        """Those that it lists, each with the place of its root."""
        offset, size = self.place
        own = [last._replace(root_offset=offset, root_size=size) for last in self.root.states[-1:]]
        return [*self.root.states[:-1], *own]

    def page_with(self, path: bytes) -> Page | None:
        """The only one that may hold it."""
        number = bisect.bisect_right(self.firsts, path) - 1
        return self.page(number) if number >= 0 else None


def read_layers(
    frames: "FrameReader", top: tuple[int, int], known: Sequence[Layer] = ()
) -> list[Layer]:
    """The root at `top` and those that it builds on, the oldest first. `known` are another's."""
    depths = {layer.place: depth for depth, layer in enumerate(known, 1)}
    roots: list[tuple[tuple[int, int], Root]] = []
    place: tuple[int, int] | None = top
    expanded = 0
    while place and place not in depths:
        payload = read_sheet(frames, ROOT, *place)
        expanded += sheets.expanded_size(payload, "the index")
        frames.workers.admit(expanded)
        root = index.parse_root(payload, place[0])
        roots.append((place, root))
        _check_together([root for _, root in roots], top[0])
        place = root.base
    layers = list(known[: depths[place]] if place else ())
    fetch = functools.partial(read_sheet, frames, PAGE)
    for place, root in reversed(roots):
        layers.append(Layer(place, root, layers[-1] if layers else None, fetch))
    _check_together([layer.root for layer in layers], top[0])
    return layers


def _check_together(roots: list[Root], offset: int) -> None:
    """Layers of the root at `offset`. All that they list has a frame of its own before it."""
    if len(roots) > index.MAX_LAYERS:
        raise CorruptError(f"the index root at byte {offset:,} has too many layers")
    lists = ((root.pages, root.blocks, root.states, root.chunk_lists) for root in roots)
    if sum(map(len, itertools.chain.from_iterable(lists))) > offset // FRAME_HEADER_SIZE + 1:
        raise CorruptError(f"the index at byte {offset:,} lists more than the archive can hold")


class Index:
    """What some layers say together. Several threads may use it. It reads only what it must.

    The pages' first paths cut all paths into windows. In each, a layer has at most one page.
    """

    def __init__(self, layers: list[Layer]) -> None:
        self.layers = layers
        self.blocks: list[BlockInfo] = [block for each in layers for block in each.root.blocks]
        self.links = layers[-1].root.links if layers else 0
        self._cuts = sorted({first for layer in layers for first in layer.firsts})

    def windows(self, ranges: Iterable[Bounds] = ((b"", None),)) -> list[Bounds]:
        """Those that may hold a path in any of the ranges, in order."""
        cuts = self._cuts
        numbers: set[int] = set()
        for low, high in ranges:
            stop = len(cuts) if high is None else bisect.bisect_left(cuts, high)
            numbers.update(range(max(bisect.bisect_right(cuts, low) - 1, 0), stop))
        return [(cuts[n], cuts[n + 1] if n + 1 < len(cuts) else None) for n in sorted(numbers)]

    def read(
        self,
        window: Bounds,
        removals: bool = False,
        on_damage: Callable[[CorruptError], None] | None = None,
    ) -> Page:
        """The members in a window, or in part of one. The caller must not change them.

        With `on_damage`, what a damaged page may have replaced is left out, as is the page.
        """
        pieces = []
        for layer in reversed(self.layers):
            try:
                page = layer.page_with(window[0])
            except CorruptError as error:
                if on_damage is None:
                    raise
                on_damage(error)
                break
            if page and (span := span_of(page.paths, window)):
                pieces.append((page, span))
        return overlay(pieces[::-1], removals)

    def pick(self, window: Bounds, paths: list[bytes]) -> Page:
        """The members that have any of these ascending paths, which lie in the window."""
        pieces = []
        for layer in self.layers:
            if page := layer.page_with(window[0]):
                places = map(functools.partial(bisect.bisect_left, page.paths), paths)
                pairs = zip(places, paths, strict=True)
                pieces.append((page, [n for n, path in pairs if page.paths[n : n + 1] == [path]]))
        return overlay([piece for piece in pieces if piece[1]])

    def summary(self, window: Bounds) -> int:
        """That of the one page, if there is one, that holds just the window's members. Else 0."""
        found = 0
        for layer in self.layers:
            number = bisect.bisect_right(layer.firsts, window[0]) - 1
            if number < 0:
                continue
            listed = layer.root.pages[number]
            if layer is self.layers[0] and listed.first == window[0] and listed.summary:
                layer.fetch(listed.offset, listed.frame_size)  # no state may rely on a damaged page
                found = listed.summary
            elif span_of(layer.page(number).paths, window):
                return 0
        return found

    def between(self, low: bytes, high: bytes) -> Iterator[Entry]:
        for start, stop in self.windows([(low, high)]):
            yield from self.read((max(low, start), min(high, stop or high))).rows

    def find(self, path: bytes) -> Entry | None:
        for layer in reversed(self.layers):
            page = layer.page_with(path)
            if page and (span := span_of(page.paths, exactly(path))):
                return None if page.rows.kind[span[0]] == REMOVED else page.rows.entry(span[0])
        return None

    def inside(self, folder: bytes) -> Iterator[Entry]:
        """Everything below a folder, at any depth."""
        return self.between(*below(folder))


def span_of(paths: Sequence[bytes], bounds: Bounds) -> range:
    """Where those within the bounds are, among ascending paths."""
    low, high = bounds
    stop = len(paths) if high is None else bisect.bisect_left(paths, high)
    return range(bisect.bisect_left(paths, low), stop)


def overlay(pieces: Sequence[tuple[Page, Sequence[int]]], removals: bool = False) -> Page:
    """Rows from several pages as one, in which a later row replaces an earlier of its path."""
    if len(pieces) == 1:
        (rows, paths), order = pieces[0]
        paths = _some(paths, order)
    else:
        rows, joined = Rows(), []
        for page, span in pieces:
            rows.extend(page.rows, span)
            joined += _some(page.paths, span)
        places = dict(zip(joined, itertools.count()))
        paths = sorted(places)
        order = list(map(places.__getitem__, paths))
    if not removals and REMOVED in rows.kind.tobytes():
        are_members = list(map(REMOVED.__ne__, map(rows.kind.__getitem__, order)))
        order = list(itertools.compress(order, are_members))
        paths = list(itertools.compress(paths, are_members))
    return Page(rows if order == range(len(rows)) else rows.select(order), paths)


def _some(paths: list[bytes], places: Sequence[int]) -> list[bytes]:
    if isinstance(places, range):
        return paths[places.start : places.stop]
    return list(map(paths.__getitem__, places))


def exactly(path: bytes) -> tuple[bytes, bytes]:
    return path, path + b"\0"


def below(folder: bytes) -> tuple[bytes, bytes]:
    return folder + b"/", folder + b"0"  # "0" is the byte after "/"
