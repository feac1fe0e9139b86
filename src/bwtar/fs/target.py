"""Puts entries on disk, inside one folder and nowhere else.

Everything but a folder is made under a temporary name, finished, and then renamed into place.
"""

import contextlib
import errno
import os
import stat
from collections.abc import Callable, Collection, Iterable
from typing import Literal, NamedTuple

from bwtar.errors import Error, FileError
from bwtar.format.entry import FILE, FOLDER, ROOT, Entry
from bwtar.fs.draft import Chunk, Draft
from bwtar.fs.folders import Folders
from bwtar.fs.metadata import Restorer, suspend_default_acl
from bwtar.report import Report, file_error, printable


class TargetOptions(NamedTuple):
    strip_components: int = 0
    existing: Literal["replace", "keep", "skip"] = "replace"  # "keep" counts as a failure
    same_owner: bool | None = None  # None: only for root
    numeric_owner: bool = False


class Target:
    def __init__(self, root: bytes, options: TargetOptions, report: Report) -> None:
        try:
            os.makedirs(root, exist_ok=True)
            self._folders = Folders(root)
        except OSError as error:
            raise file_error("extract into it", root, error) from error
        self._options = options
        self._report = report
        same_owner = os.geteuid() == 0 if options.same_owner is None else options.same_owner
        self._restorer = Restorer(same_owner, options.numeric_owner, report)
        self._temporary = b".bwtar-%s-%%d.tmp" % os.urandom(6).hex().encode()
        self._drafts = 0
        self._unfinished_folders: dict[bytes, Entry] = {}
        self._reopened_folders: set[bytes] = set()
        # Hashes, which are small, of the members written and of the files that they became.
        self._members: set[int] = set()
        self._files: set[int] = set()

    def put(
        self,
        entries: Callable[[], list[Entry]],
        chunks: Iterable[Chunk],
        outdated: Collection[bytes] = (),
    ) -> None:
        """Write one content under each of its names. Errors from `chunks` pass through.

        `entries()` is asked again once the chunks are used up, as only then is the size sure. An
        `outdated` name, of which a later version is to come, replaces nothing that was here before.
        """
        places = {entry.path: self._place(entry, entry.path in outdated) for entry in entries()}
        for entry in entries():
            if not places[entry.path]:
                continue
            if entry.kind == FOLDER:
                self._attempt(entry, self._make_folder, places[entry.path])
                continue
            failing = [entry]  # until the chunks are touched, the next name can take over
            try:
                with self._draft(places[entry.path]) as draft:
                    if entry.kind == FILE:
                        draft.create()
                    failing = [each for each in entries() if places[each.path]]
                    end = draft.fill(chunks) if entry.kind == FILE else 0
                    wanted = [each for each in entries() if places[each.path]]
                    if end != wanted[0].size:
                        os.ftruncate(draft.descriptor, wanted[0].size)
                    self._distribute(draft, wanted, places)
                return
            except OSError as error:
                if isinstance(error, Error):
                    raise
                for each in failing:
                    places[each.path] = b""
                    self._fail(each, error)

    def finish(self, hurried: bool = False) -> None:
        """Give folders their metadata, innermost first, now that nothing more is put in them.

        When `hurried`, only those that were here before are put right.
        """
        places = self._unfinished_folders.keys()
        chosen = places & self._reopened_folders if hurried else places
        for place in sorted(chosen, key=lambda path: (path != ROOT, path), reverse=True):
            self._attempt(self._unfinished_folders[place], self._finish_folder, place)

    def close(self) -> None:
        self._folders.close()

    def _attempt(self, entry: Entry, action: Callable[..., None], *args: object) -> None:
        try:
            action(entry, *args)
        except OSError as error:
            self._fail(entry, error)

    def _fail(self, entry: Entry, error: OSError) -> None:
        self._report.fail(file_error("extract", entry.path, error))

    def _place(self, entry: Entry, outdated: bool) -> bytes:
        """Where the entry goes, or nothing if it is not to be written."""
        parts = [part for part in entry.path.split(b"/") if part and part != b"."]
        if b".." in parts:
            self._fail(entry, FileError("its name leads out of the target"))
            return b""
        strip = self._options.strip_components
        if len(parts) <= strip:
            if not strip and entry.kind != FOLDER:
                self._fail(entry, FileError("it has the target folder's own name"))
            elif entry.kind != FOLDER:
                message = "left out, as is any other file whose whole name is stripped"
                self._report.caution("stripped", f"{printable(entry.path)}: {message}")
            return ROOT if not strip and entry.kind == FOLDER else b""
        place = b"/".join(parts[strip:])
        try:
            return place if self._may_write(entry, place, outdated) else b""
        except OSError as error:
            self._fail(entry, error)
            return b""

    def _locate(self, place: bytes) -> tuple[int, bytes]:
        parent, _, name = place.rpartition(b"/")
        return self._folders.open(parent), name

    def _may_write(self, entry: Entry, place: bytes, outdated: bool = False) -> bool:
        folder, name = self._locate(place)
        try:
            present = os.lstat(name, dir_fd=folder)
        except FileNotFoundError:
            return True
        if hash(entry.path) in self._members:  # a later version of the same member
            return True
        if outdated:
            return False
        if entry.kind == FOLDER and stat.S_ISDIR(present.st_mode):
            return self._options.existing == "replace"
        if hash((present.st_dev, present.st_ino)) in self._files:
            raise FileError("another member has already been written to the same file")
        if self._options.existing == "keep":
            raise FileExistsError(errno.EEXIST, "")
        return self._options.existing == "replace"

    def _draft(self, place: bytes) -> Draft:
        self._drafts += 1
        return Draft(self._locate(place)[0], self._temporary % self._drafts)

    def _distribute(self, draft: Draft, entries: list[Entry], places: dict[bytes, bytes]) -> None:
        """The draft becomes the first name and its hard links. Other names get copies."""
        families: dict[object, list[Entry]] = {}
        for entry in entries:
            families.setdefault(entry.link or entry.path, []).append(entry)
        for number, family in enumerate(families.values()):
            if number:
                self._attempt(family[0], self._copy, family[1:], draft, places)
        if families:
            first, *links = next(iter(families.values()))
            self._attempt(first, self._complete, links, draft, places, len(entries) > 1)

    def _copy(
        self, entry: Entry, links: list[Entry], original: Draft, places: dict[bytes, bytes]
    ) -> None:
        with self._draft(places[entry.path]) as draft:
            if entry.kind == FILE:
                draft.create()
                if draft.fill(original.chunks(entry.size)) != entry.size:
                    os.ftruncate(draft.descriptor, entry.size)
            self._complete(entry, links, draft, places, True)

    def _complete(
        self,
        entry: Entry,
        links: list[Entry],
        draft: Draft,
        places: dict[bytes, bytes],
        recheck: bool,
    ) -> None:
        if entry.kind == FILE:
            self._restorer.restore(entry, draft.descriptor)
            made = os.fstat(draft.descriptor)
        else:
            draft.make_special(entry)
            self._restorer.restore(entry, draft.name, draft.folder)
            made = os.lstat(draft.name, dir_fd=draft.folder)
        if entry.kind == FILE and links:
            os.close(os.dup(draft.descriptor))  # learn of a failed write before any name shows
        for link in links:
            self._attempt(link, self._link, draft, places)
            self._files.add(hash((made.st_dev, made.st_ino)))
        draft.close()
        self._publish(entry, draft, places[entry.path], recheck)
        self._files.add(hash((made.st_dev, made.st_ino)))

    def _link(self, entry: Entry, original: Draft, places: dict[bytes, bytes]) -> None:
        with self._draft(places[entry.path]) as draft:
            folders = {"src_dir_fd": original.folder, "dst_dir_fd": draft.folder}
            try:
                os.link(original.name, draft.name, follow_symlinks=False, **folders)
            except OSError as error:
                message = f"cannot make hard links ({error.strerror}); writing copies instead"
                self._report.caution("links", f"{printable(entry.path)}: {message}")
                self._copy(entry, [], original, places)
            else:
                self._publish(entry, draft, places[entry.path], True)

    def _publish(self, entry: Entry, draft: Draft, place: bytes, recheck: bool) -> None:
        """`recheck` is for names that another name of the same content may just have taken."""
        if recheck and not self._may_write(entry, place):
            return
        folder, name = self._locate(place)
        try:
            os.rename(draft.name, name, src_dir_fd=draft.folder, dst_dir_fd=folder)
        except IsADirectoryError:
            os.rmdir(name, dir_fd=folder)
            self._folders.forget(place)
            self._unfinished_folders.pop(place, None)
            os.rename(draft.name, name, src_dir_fd=draft.folder, dst_dir_fd=folder)
        draft.published = True
        self._members.add(hash(entry.path))
        self._report.member(entry.path)

    def _make_folder(self, entry: Entry, place: bytes) -> None:
        """It stays private and writable until `finish`."""
        folder, name = self._locate(place)
        try:
            os.mkdir(name, 0o700, dir_fd=folder)
        except FileExistsError:
            present = os.lstat(name, dir_fd=folder)
            if not stat.S_ISDIR(present.st_mode):
                os.unlink(name, dir_fd=folder)
                os.mkdir(name, 0o700, dir_fd=folder)
            elif self._options.existing != "replace" and place == ROOT:
                return
            else:
                self._reopened_folders.add(place)
                suspend_default_acl(entry, name, folder)
                if ~present.st_mode & stat.S_IRWXU:
                    with contextlib.suppress(OSError):
                        os.chmod(name, present.st_mode | stat.S_IRWXU, dir_fd=folder)
        self._unfinished_folders[place] = entry
        self._members.add(hash(entry.path))
        self._report.member(entry.path)

    def _finish_folder(self, entry: Entry, place: bytes) -> None:
        folder, name = self._locate(place)
        descriptor = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=folder)
        try:
            self._restorer.restore(entry, descriptor)
        finally:
            os.close(descriptor)
