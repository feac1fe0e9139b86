"""Finds the files to archive."""

import os
import stat
from collections.abc import Collection, Iterator
from typing import NamedTuple

from bwtar.errors import FileError, UsageError
from bwtar.format.entry import FOLDER, ROOT, member_path
from bwtar.fs import disk
from bwtar.fs.disk import DiskSource
from bwtar.fs.globs import Globs
from bwtar.fs.paths import Identity, identity, reach
from bwtar.report import Report, file_error, printable


class WalkOptions(NamedTuple):
    base: bytes = b""  # the folder that relative paths start from
    exclude: Collection[bytes] = ()
    dereference: bool = False
    one_file_system: bool = False


class Walker:
    """Gathers `sources`, one for each name. Files in `own` are the archive itself."""

    def __init__(self, options: WalkOptions, own: Collection[Identity], report: Report) -> None:
        self.sources: dict[bytes, DiskSource] = {}
        self._options = options
        self._exclude = Globs(options.exclude)
        self._own = own
        self._report = report

    def add(self, given: bytes, name: bytes | None = None) -> None:
        """Take `given` and all inside it, under `name` if there is one."""
        if not given or 0 in given:
            self._report.fail(UsageError(f"'{printable(given)}' is no file name"))
            return
        stored, dropped = member_path(given if name is None else name)
        if dropped and self._report.is_new(shown := printable(dropped)):
            self._report.note(f"removing leading '{shown}' from member names")
        # As in tar, a trailing slash does not follow a symlink.
        start = given.rstrip(b"/") or b"/"
        device = None
        ancestors: dict[Identity, None] = {}
        levels = [iter([(start, stored)])]
        while levels:
            found = next(levels[-1], None)
            if found is None:
                levels.pop()
                if ancestors:
                    ancestors.popitem()
                continue
            typed, stored = found
            if self._exclude and (self._exclude.match(typed) or self._exclude.match(stored)):
                continue
            path = os.path.join(self._options.base, typed) if self._options.base else typed
            status = self._visit(path, stored, ancestors)
            if status is None or not stat.S_ISDIR(status.st_mode):
                continue
            device = status.st_dev if device is None else device
            if self._options.one_file_system and status.st_dev != device:
                self._report.note(f"{printable(path)}: on another file system; not entered")
            else:
                ancestors[identity(status)] = None
                levels.append(self._children(path, typed, stored))

    def _visit(
        self, path: bytes, name: bytes, ancestors: Collection[Identity]
    ) -> os.stat_result | None:
        """Take one file. Returns its status if it was taken."""
        follow = self._options.dereference
        try:
            status = reach(os.stat, path, follow_symlinks=follow)
            if stat.S_IFMT(status.st_mode) not in disk.KINDS:
                self._report.note(f"{printable(path)}: socket ignored")
                return None
            entry = disk.describe(path, name, status)
        except OSError as error:
            self._report.fail(file_error("read", path, error))
            return None
        if identity(status) in self._own:
            self._report.note(f"{printable(path)}: this is the archive itself; not added")
            return None
        if entry.kind == FOLDER and identity(status) in ancestors:
            self._report.fail(FileError(f"{printable(path)}: a folder inside itself; not added"))
            return None
        if name == ROOT and entry.kind != FOLDER:
            self._report.fail(UsageError(f"{printable(path)}: only a folder can be stored as '.'"))
            return None
        if earlier := self.sources.get(name):
            if earlier.stamp == disk.stamp(status) or earlier.entry.kind == entry.kind == FOLDER:
                return status
            hint = "give paths that differ after their leading / or ../"
            problem = f"another file is already stored as '{printable(name)}'; not added"
            self._report.fail(UsageError(f"{printable(path)}: {problem}", hint))
            return None
        try:
            if xattrs := reach(disk.read_xattrs, path, follow):
                entry = entry._replace(xattrs=xattrs)
        except OSError as error:
            self._report.fail(file_error("read its extended attributes", path, error))
        self.sources[name] = DiskSource(entry, path, status, follow)
        return status

    def _children(self, path: bytes, typed: bytes, name: bytes) -> Iterator[tuple[bytes, bytes]]:
        try:
            descriptor = reach(os.open, path, os.O_RDONLY | os.O_DIRECTORY)
            try:
                children = sorted(map(os.fsencode, os.listdir(descriptor)))
            finally:
                os.close(descriptor)
        except OSError as error:
            self._report.fail(file_error("list the folder", path, error))
            return
        outside, inside = typed.rstrip(b"/") + b"/", b"" if name == ROOT else name + b"/"
        for child in children:
            yield outside + child, inside + child
