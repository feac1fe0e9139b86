"""An archive as a read-only fsspec file system: `bwtar://MEMBER::ARCHIVE`."""

import datetime
import errno
import io
import os
import posixpath
import weakref
from collections.abc import Iterator
from typing import IO, Any, NoReturn

from fsspec import AbstractFileSystem
from fsspec.utils import tokenize

from bwtar.api.reporting import ProgramReport
from bwtar.archive.frames.reader import FrameReader
from bwtar.archive.read.member_file import BlockCache, MemberFile
from bwtar.archive.read.opened import naming
from bwtar.archive.read.reader import Reader
from bwtar.errors import FileError, UsageError
from bwtar.format.entry import FILE, FOLDER, MAX_PATH, NANOSECONDS, ROOT, SYMLINK, Entry
from bwtar.parallel.workers import Workers
from bwtar.storage.local import ObjectStorage, Storage
from bwtar.storage.remote import open_url

_TYPES = {FILE: "file", FOLDER: "directory"}
_MOST_LINKS = 40


def _os_error(number: int, path: str) -> OSError:
    return OSError(number, os.strerror(number), path)


def _implied_folder(path: bytes) -> Entry:
    return Entry(path, FOLDER, 0o755)


class _File(io.BufferedReader):
    size: int  # fsspec counts negative offsets from it


class BwtarFileSystem(AbstractFileSystem):
    """`fo` is a path, a URL or a seekable binary file. The other two are as fsspec's zip has them.

    It reads only the index pages and blocks that a call needs, and threads may share it.
    """

    protocol = "bwtar"
    root_marker = ""
    cachable = False  # the archive may have been replaced since

    def __init__(
        self,
        fo: str | os.PathLike[str] | IO[bytes] = "",
        target_protocol: str | None = None,
        target_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        storage = _open_storage(fo, target_protocol, target_options)
        try:
            with naming(storage.name):
                self._reader = Reader(FrameReader(storage, Workers(), ProgramReport()))
            self._reader.report_tail(ProgramReport())
        except BaseException:
            storage.close()
            raise
        self._blocks = BlockCache(self._reader)
        self._close = weakref.finalize(self._reader, storage.close)  # open files hold the reader

    def close(self) -> None:
        """Let go of the archive now, and not only when its last user is gone."""
        self._close()

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        parts = super()._strip_protocol(path).split("/")
        return "/".join(part for part in parts if part not in ("", "."))

    def _find(self, path: str) -> Entry | None:
        name = os.fsencode(self._strip_protocol(path)) or ROOT
        if entry := self._reader.find(name):
            return entry
        is_folder = name == ROOT or next(self._reader.inside(name), None)
        return _implied_folder(name) if is_folder else None

    def _entry(self, path: str) -> Entry:
        entry = self._find(path)
        if entry is None:
            raise _os_error(errno.ENOENT, path)
        return entry

    def _followed(self, entry: Entry) -> Entry:
        """The file that a symlink leads to inside the archive. Anything else stays as it is."""
        found: Entry | None = entry
        for _ in range(_MOST_LINKS):
            if found is None or found.kind != SYMLINK:
                break
            path = posixpath.join(posixpath.dirname(found.path), found.target)
            found = self._reader.find(posixpath.normpath(path))
        return found if found and found.kind == FILE else entry

    def _children(self, folder: bytes) -> Iterator[Entry]:
        """It leaps over what is deeper down. A folder may come again, as an implied one."""
        prefix = b"" if folder == ROOT else folder + b"/"
        low, high = prefix, prefix + b"\xff" * (MAX_PATH + 1)
        while True:
            for entry in self._reader.between(low, high):
                cut = entry.path.find(b"/", len(prefix))
                if cut >= 0:
                    yield _implied_folder(entry.path[:cut])
                    low = entry.path[:cut] + b"0"  # "0" is the byte after "/"
                    break
                if entry.path != ROOT:
                    yield entry
            else:
                return

    def _details(self, entry: Entry) -> dict[str, Any]:
        followed = self._followed(entry)
        details = {
            "name": "" if entry.path == ROOT else os.fsdecode(entry.path),
            "type": _TYPES.get(followed.kind, "other"),
            "size": followed.size,
            "mode": followed.mode,
            "uid": followed.uid,
            "gid": followed.gid,
            "mtime": followed.mtime_ns / NANOSECONDS,
            "islink": entry.kind == SYMLINK,
        }
        if entry.kind == SYMLINK:
            details["destination"] = os.fsdecode(entry.target)
        return details

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        return self._details(self._entry(path))

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        entry = self._entry(path)
        found: dict[bytes, Entry] = {}
        for child in self._children(entry.path) if entry.kind == FOLDER else [entry]:
            found.setdefault(child.path, child)
        names = sorted(found)
        return [self._details(found[name]) if detail else os.fsdecode(name) for name in names]

    # The inherited forms of these two would take damage or a network failure for a missing file.
    def exists(self, path: str, **_: Any) -> bool:
        return self._find(path) is not None

    def isfile(self, path: str) -> bool:
        entry = self._find(path)
        return entry is not None and self._followed(entry).kind == FILE

    def modified(self, path: str) -> datetime.datetime:
        return datetime.datetime.fromtimestamp(self.info(path)["mtime"], datetime.UTC)

    def ukey(self, path: str) -> str:
        """Differs if the member's data does, even under the same size and time."""
        entry = self._followed(self._entry(path))
        digests = [self._reader.blocks[extent.block].digest for extent in entry.extents]
        return tokenize(entry, digests)

    def _open(self, path: str, mode: str = "rb", **_: Any) -> _File:
        if mode != "rb":
            raise _os_error(errno.EROFS, path)
        entry = self._followed(self._entry(path))
        if entry.kind == FOLDER:
            raise _os_error(errno.EISDIR, path)
        if entry.kind != FILE:
            raise OSError(errno.EINVAL, "Not a file, nor a link to one in the archive", path)
        file = _File(MemberFile(entry, self._blocks))
        file.size = entry.size
        return file

    def _refuse(self, path: str, *_: Any, **__: Any) -> NoReturn:
        raise _os_error(errno.EROFS, path)

    mkdir = makedirs = rmdir = rm_file = _rm = cp_file = _refuse


def _open_storage(
    where: str | os.PathLike[str] | IO[bytes], protocol: str | None, options: dict[str, Any] | None
) -> Storage:
    if not isinstance(where, str | os.PathLike):
        return ObjectStorage(where, "the archive")
    if not where:
        raise UsageError("no archive is named", "write the URL like bwtar://MEMBER::ARCHIVE")
    try:
        return open_url(os.fspath(where), protocol, options)
    except FileError as error:
        if error.errno == errno.ENOENT:
            raise _os_error(errno.ENOENT, os.fspath(where)) from error
        raise
