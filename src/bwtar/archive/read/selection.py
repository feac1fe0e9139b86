"""Which members the user named."""

from collections.abc import Callable, Collection, Iterable

from bwtar.errors import MemberNotFoundError
from bwtar.format.entry import ROOT, member_path
from bwtar.fs.globs import Globs, has_wildcards
from bwtar.report import Report, printable


class Selection:
    """Names and globs. A folder's name covers all inside it, and no name at all covers everything.

    A name with wildcards is taken literally until `resolve` finds no member of that name.
    """

    def __init__(
        self,
        members: Iterable[bytes] | None = None,
        exclude: Collection[bytes] = (),
        alone: Collection[bytes] = (),
    ) -> None:
        """The paths in `alone` stand only for themselves, whatever they hold or look like."""
        named = {_as_stored(given): given for given in members or ()}
        self.names = set(named)
        self.alone = set(alone)
        self.globs: dict[bytes, Globs] = {}
        self._all = members is None or named.pop(ROOT, None) is not None
        self._unmatched = named | {path: path for path in alone}
        self._exclude = Globs(exclude)

    @property
    def takes_all(self) -> bool:
        return self._all and not self._exclude and not self._unmatched

    @property
    def needs_every_page(self) -> bool:
        return self._all or bool(self.globs)

    @property
    def ambiguous(self) -> list[bytes]:
        return [name for name in self.names if has_wildcards(name)]

    def resolve(self, exists: Callable[[bytes], bool]) -> None:
        for name in self.ambiguous:
            if not exists(name):
                self.names.remove(name)
                self.globs[name] = Globs([name], anchored=True)

    def match(self, path: bytes) -> bool:
        hits = [name for name, glob in self.globs.items() if glob.match(path)]
        if self.names:
            hits += self.names.intersection(lineage(path))
        if path in self.alone:
            hits.append(path)
        for name in hits:
            self._unmatched.pop(name, None)
        return (self._all or bool(hits)) and not self._exclude.match(path)

    def report_unmatched(self, report: Report) -> None:
        for given in self._unmatched.values():
            message = f"{printable(given)}: not found in the archive"
            report.fail(MemberNotFoundError(message, "'bwtar l ARCHIVE' lists the members"))


def _as_stored(given: bytes) -> bytes:
    """The name that `c` would store, if that does not turn a typing slip into everything."""
    path, dropped = member_path(given)
    return given if not given or (path == ROOT and dropped.strip(b"./")) else path


def lineage(path: bytes) -> Iterable[bytes]:
    """The path, then each folder above it."""
    while path:
        yield path
        path = path.rpartition(b"/")[0]
