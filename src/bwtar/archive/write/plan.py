"""Decides what is stored once, what shares blocks, and in which order.

The plan depends on the contents and the options alone, never on the number of jobs.
"""

import itertools
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

from bwtar.archive.write import survey
from bwtar.archive.write.options import PackOptions
from bwtar.codecs.settings import Settings
from bwtar.format.entry import FILE
from bwtar.fs.source import Source

_LARGE = 4 << 20  # a file that can fill a block by itself, and shares one only with its like
_ALIKE = 0.2  # the greatest distance between the profiles of large files that share blocks
_RECENT_RUNS = 8  # that a large file is compared with
_SHORT_RUN = 1 << 16  # too little to be worth a block of its own
_MOST_TWIN_WEIGHT = 1 << 20  # of the names of one content, which one table must hold


class Item(NamedTuple):
    """One content, read from its first source, and all the names that it is stored under."""

    sources: tuple[Source, ...]
    fingerprint: bytes | None = None  # set if the names are not all one file

    @property
    def size(self) -> int:
        return self.sources[0].data_size


class Run(NamedTuple):
    """Contents that are laid end to end and cut into `blocks` even blocks."""

    settings: Settings
    items: list[Item]
    size: int
    blocks: int


def split_sources(sources: Iterable[Source]) -> tuple[list[Item], list[Item]]:
    """Join hard links. Returns the items with no content, and those with."""
    families: dict[Hashable, list[Source]] = {}
    items = []
    for source in sources:
        if source.inode is None:
            items.append(Item((source,)))
        else:
            families.setdefault(source.inode, []).append(source)
    items += [Item(tuple(sorted(family, key=_path))) for family in families.values()]
    items.sort(key=lambda item: _path(item.sources[0]))
    bare: list[Item] = []
    filled: list[Item] = []
    for item in items:
        source = item.sources[0]
        has_content = source.entry.kind == FILE and (source.entry.size or not source.repeatable)
        (filled if has_content else bare).append(item)
    return bare, filled


def _path(source: Source) -> bytes:
    return source.entry.path


def plan(items: list[Item], options: PackOptions) -> Iterator[Run]:
    """Consumes `items`. Large files come first, to be packed while the rest is surveyed."""
    total = sum(item.size for item in items)
    streams = [item for item in items if not item.sources[0].repeatable]
    large = [item for item in items if item.size >= _LARGE]
    small = [item for item in items if item.size < _LARGE and item.sources[0].repeatable]
    items.clear()
    for group, files in ((_group_large, large), (_group_small, small)):
        runs = [
            _run(settings, members, total, options.block_size)
            for settings, members in group(_deduplicate(files, options))
        ]
        # The longest blocks go first, so that the cores finish together.
        yield from sorted(runs, key=lambda run: -run.size // run.blocks)
    for item in streams:
        yield Run(options.settings_for(item.sources[0].entry.path), [item], 0, 1)


def _run(settings: Settings, items: list[Item], total: int, block_size: int) -> Run:
    items.sort(key=_by_extension)
    size = sum(item.size for item in items)
    blocks = max(1, -(-size // block_size))
    if blocks in (3, 5, 7) and size > total * 3 // 4:  # an odd one out would leave cores idle
        blocks += 1
    return Run(settings, items, size, blocks)


def _by_extension(item: Item) -> bytes:
    path = item.sources[0].entry.path
    stem, _, extension = path.rpartition(b"/")[2].rpartition(b".")
    return (extension if stem and not extension.isdigit() else b"") + b"\0" + path


_Surveyed = Iterator[tuple[Settings, int, Item]]  # with the kind of content
_Groups = Iterable[tuple[Settings, list[Item]]]


def _deduplicate(items: list[Item], options: PackOptions) -> _Surveyed:
    """Consumes `items`. Only those that agree in size, settings and head are read in full."""
    items.sort(key=lambda item: item.sources[0].entry.size)
    for _, same_size in itertools.groupby(items, lambda item: item.sources[0].entry.size):
        candidates: dict[tuple[Settings, int, int], list[Item]] = {}
        for item in same_size:
            head = survey.head(item.sources[0])
            settings = options.settings_for(item.sources[0].entry.path)
            key = settings, survey.kind_of(head), survey.checksum(head)
            candidates.setdefault(key, []).append(item)
        for (settings, kind, _), alike in candidates.items():
            for item in _join_twins(alike) if len(alike) > 1 else alike:
                yield settings, kind, item
    items.clear()


def _join_twins(items: list[Item]) -> Iterator[Item]:
    twins: dict[bytes | None, list[Item]] = {}
    for item in items:
        twins.setdefault(survey.fingerprint(item.sources[0]), []).append(item)
    for fingerprint, equal in twins.items():
        if fingerprint is None or len(equal) == 1:
            yield from equal
            continue
        sources: list[Source] = []
        weight = 0
        for item in equal:
            sources += item.sources
            weight += sum(source.entry.weight for source in item.sources)
            if weight > _MOST_TWIN_WEIGHT or item is equal[-1]:
                yield Item(tuple(sources), fingerprint)
                sources, weight = [], 0


def _group_large(surveyed: _Surveyed) -> _Groups:
    found = sorted(surveyed, key=lambda each: _by_extension(each[2]))
    groups: list[tuple[Settings, list[float], list[Item]]] = []
    for settings, _, item in found:
        profile = survey.profile(item.sources[0]) if len(found) > 1 else []
        for their_settings, their_profile, members in groups[: -_RECENT_RUNS - 1 : -1]:
            if settings == their_settings and survey.distance(profile, their_profile) <= _ALIKE:
                members.append(item)
                break
        else:
            groups.append((settings, profile, [item]))
    return [(settings, members) for settings, _, members in groups]


def _group_small(surveyed: _Surveyed) -> Iterator[tuple[Settings, list[Item]]]:
    groups: dict[Settings, dict[int, list[Item]]] = {}
    for settings, kind, item in surveyed:
        groups.setdefault(settings, {}).setdefault(kind, []).append(item)
    for settings, kinds in groups.items():
        sizes = {kind: sum(item.size for item in items) for kind, items in kinds.items()}
        largest, *others = sorted(kinds, key=lambda kind: (-sizes[kind], kind))
        for kind in others:
            if sizes[kind] < _SHORT_RUN:
                kinds[largest] += kinds.pop(kind)
        for kind in sorted(kinds):
            yield settings, kinds[kind]
