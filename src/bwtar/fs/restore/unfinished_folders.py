"""Folders stay private and writable while members are put in them, and get their metadata last."""

import contextlib
import os
import stat
from collections.abc import Callable, Iterator

from bwtar.format.entry import FOLDER, ROOT, Entry
from bwtar.fs.restore.folders import Folders
from bwtar.fs.restore.metadata import Restorer

FindEntry = Callable[[bytes], Entry | None]


class UnfinishedFolders:
    """`find` gives the entries of folders that were not chosen, but have to be made on the way."""

    def __init__(
        self,
        root: bytes,
        restorer: Restorer,
        find: FindEntry | None,
        may_follow: Callable[[os.stat_result], bool],
    ) -> None:
        self.folders = Folders(root, self._make_parent, may_follow)
        self.stripped: list[bytes] = []  # what the member at hand has lost of its path
        self._restorer = restorer
        self._find = find
        self._entries: dict[bytes, Entry] = {}  # by place, as are the others
        self._old_modes: dict[bytes, int] = {}  # of those that were here before
        self._parents: dict[bytes, bytes] = {}  # the paths of those made on the way

    def __contains__(self, place: bytes) -> bool:
        return place in self._entries

    def make(self, entry: Entry, place: bytes) -> None:
        folder, name = self.folders.locate(place)
        os.mkdir(name, self._restorer.first_mode(entry), dir_fd=folder)
        self.add(entry, place)

    def reopen(self, entry: Entry, place: bytes, mode: int) -> None:
        if place not in self._entries:
            self._old_modes[place] = stat.S_IMODE(mode)
        if ~mode & stat.S_IRWXU:
            folder, name = self.folders.locate(place)
            with contextlib.suppress(OSError):
                os.chmod(name, mode | stat.S_IRWXU, dir_fd=folder)
        self.add(entry, place)

    def add(self, entry: Entry, place: bytes) -> None:
        self._entries[place] = entry

    def remove(self, place: bytes) -> None:
        """Remove an empty folder."""
        self.folders.remove(place)
        for known in (self._entries, self._old_modes, self._parents):
            known.pop(place, None)

    def withdraw(self, place: bytes) -> None:
        """Undo `make`, if nothing else is in the folder, or `reopen`."""
        del self._entries[place]
        if place not in self._old_modes:
            self.remove(place)
        elif ~(mode := self._old_modes.pop(place)) & stat.S_IRWXU:
            folder, name = self.folders.locate(place, make=False)
            os.chmod(name, mode, dir_fd=folder)

    def in_order(self, only_old: bool) -> Iterator[tuple[Entry, bytes]]:
        """Those to finish, with their places, innermost first."""
        for place, path in self._parents.items():
            if place not in self._entries and (entry := self._stored(path)):
                self._entries[place] = entry
        places = self._old_modes if only_old else self._entries
        for place in sorted(places, key=lambda path: (path != ROOT, path), reverse=True):
            yield self._entries[place], place

    def finish(self, entry: Entry, place: bytes) -> None:
        folder, name = self.folders.locate(place, make=False)
        descriptor = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=folder)
        try:
            self._restorer.restore(entry, descriptor, is_new=place not in self._old_modes)
        finally:
            os.close(descriptor)

    def _stored(self, path: bytes) -> Entry | None:
        entry = self._find(path) if self._find else None
        return entry if entry and entry.kind == FOLDER else None

    def _make_parent(self, folder: int, name: bytes, place: bytes) -> None:
        path = b"/".join([*self.stripped, place])
        entry = self._stored(path)
        os.mkdir(name, self._restorer.first_mode(entry) if entry else 0o777, dir_fd=folder)
        if self._find:
            self._parents[place] = path
