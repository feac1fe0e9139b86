"""Puts entries on disk, one at a time, inside one folder and nowhere else.

Everything but a folder is made under a temporary name, finished, and then renamed into place. This
is the plain route, which takes any entry on any system, and which explains every failure.
"""

import contextlib
import errno
import itertools
import os
import stat
from collections.abc import Callable, Collection, Iterable

from bwtar.errors import Error, FileError
from bwtar.format.entry import FILE, FOLDER, ROOT, Entry
from bwtar.fs.restore.displaced import Displaced
from bwtar.fs.restore.draft import Draft, fingerprint
from bwtar.fs.restore.metadata import Restorer
from bwtar.fs.restore.options import TargetOptions, parts_of, place_of
from bwtar.fs.restore.unfinished_folders import FindEntry, UnfinishedFolders
from bwtar.fs.streams import Fragment
from bwtar.report import Report, file_error, printable

_OVERWRITE_HINT = "a file is made beside the one that it replaces; --overwrite writes in place"
_CURED_IN_PLACE = (errno.ENOSPC, errno.EDQUOT, errno.EBUSY, errno.EACCES, errno.EROFS)
_OWN_NUMBERS = 1 << 32  # those below are for rows (see `batches`)


class Target:
    """If members are `revocable`, what they replace is kept until `finish`, for `remove`."""

    def __init__(
        self,
        root: bytes,
        options: TargetOptions,
        report: Report,
        find: FindEntry | None = None,
        revocable: bool = False,
    ) -> None:
        self.options = options
        self.report = report
        self.finds_parents = find is not None
        self.restorer = Restorer(options, report)
        try:
            os.makedirs(root, exist_ok=True)
            self.unfinished = UnfinishedFolders(root, self.restorer, find, self._may_follow)
        except OSError as error:
            raise file_error("extract into it", root, error) from error
        self.folders = self.unfinished.folders
        self.draft_name = b".bwtar-%s-%%08x.tmp" % os.urandom(6).hex().encode()
        self.made_elsewhere: Callable[[], Collection[int]] = tuple  # fingerprints of members
        self.archive_file: int | None = None  # its fingerprint: it is never written in place
        self._numbers = itertools.count(_OWN_NUMBERS)
        self._revocable = revocable
        self._displaced = Displaced(self.folders, self._new_name)
        self._members: set[int] = set()  # hashes, which are small, of the paths written
        self._files: set[int] = set()  # the fingerprints of what they became

    def put(
        self,
        entries: Callable[[], list[Entry]],
        fragments: Iterable[Fragment],
        outdated: Collection[bytes] = (),
    ) -> None:
        """Write one content under each of its names. Errors from `fragments` pass through.

        `entries()` is asked again once the fragments are used up, as only then is the size sure.
        """
        if draft := self.begin(entries(), outdated):
            with draft:
                if entries()[0].kind != FILE or self.fill(draft, entries(), fragments):
                    self.complete(draft, entries())

    def begin(
        self, entries: list[Entry], outdated: Collection[bytes] = (), beside: bool = False
    ) -> Draft | None:
        """A draft for one content, unless none of its names is to be written, or they are folders.

        An `outdated` name, of which a later version is to come, replaces nothing that was here
        before. A draft that is `beside` its place is never the file that is there.
        """
        places = {entry.path: self._place(entry, entry.path in outdated) for entry in entries}
        for entry in entries:  # until data is written, the next name can take over
            try:
                if places[entry.path] and entry.kind == FOLDER:
                    self._make_folder(entry, places[entry.path])
                elif places[entry.path]:
                    draft = self._draft(entry, places[entry.path], beside)
                    draft.places = places
                    return draft
            except OSError as error:
                places[entry.path] = b""
                self.fail(entry, error)
        return None

    def fill(
        self,
        draft: Draft,
        entries: list[Entry],
        fragments: Iterable[Fragment],
        suspend: bool = False,
    ) -> bool:
        """False if the system refused, which has been reported."""
        try:
            draft.resume()
            draft.fill(fragments, self._displaced.make_room)
            if suspend:
                draft.suspend()
        except OSError as error:
            if isinstance(error, Error):
                raise
            for entry in entries:
                if draft.places[entry.path]:
                    self.fail(entry, error)
            return False
        return True

    def complete(self, draft: Draft, entries: list[Entry], recheck: bool = False) -> None:
        """The draft becomes the first name and its hard links. Other names get copies.

        `recheck` is for places that other members may have taken since `begin`.
        """
        families: dict[object, list[Entry]] = {}
        for entry in entries:
            if draft.places[entry.path]:
                families.setdefault(entry.link or entry.path, []).append(entry)
        (first, *links), *others = families.values()
        try:
            if first.kind == FILE and os.fstat(draft.descriptor).st_size != first.size:
                os.ftruncate(draft.descriptor, first.size)
        except OSError as error:
            for entry in itertools.chain(*families.values()):
                self.fail(entry, error)
            return
        for family in others:
            self._attempt(family[0], self._copy, family[1:], draft)
        self._attempt(first, self._complete, links, draft, recheck or len(entries) > 1)

    def make_parents(self, path: bytes) -> None:
        """Make the folders above a member. A failure is reported when its turn comes."""
        self.unfinished.stripped = parts_of(path)[: self.options.strip_components]
        with contextlib.suppress(OSError):
            self.folders.locate(place_of(path, self.options.strip_components))

    def count_as_own(self, paths: Iterable[bytes], fingerprints: Iterable[int]) -> None:
        self._members.update(map(hash, paths))
        self._files.update(fingerprints)
        self.made_elsewhere = tuple

    def remove(self, paths: Iterable[bytes]) -> None:
        """Take back those of these members that were written, and put back what they replaced."""
        for path in sorted(paths, reverse=True):
            place = place_of(path, self.options.strip_components) or ROOT
            if hash(path) not in self._members:
                continue
            if self._displaced.is_gone(place):
                message = "deleted from the archive, but it has already replaced a file here"
                self.report.fail(FileError(f"{printable(path)}: {message}"))
                continue
            self._members.remove(hash(path))
            self._attempt(Entry(path), self._take_back, place)

    def finish(self, hurried: bool = False) -> None:
        """Give folders their metadata, now that nothing more is put in them.

        When `hurried`, only those that were here before are put right.
        """
        self._displaced.release()
        for entry, place in self.unfinished.in_order(only_old=hurried):
            self._attempt(entry, self.unfinished.finish, place)

    def close(self) -> None:
        self.folders.close()

    def fail(self, entry: Entry, error: OSError) -> None:
        present = None
        if error.errno in _CURED_IN_PLACE and entry.kind == FILE and not self.options.overwrite:
            with contextlib.suppress(OSError):
                present = self._present(place_of(entry.path, self.options.strip_components), False)
        hint = _OVERWRITE_HINT if present and stat.S_ISREG(present.st_mode) else ""
        self.report.fail(file_error("extract", entry.path, error, hint))

    def _attempt(self, entry: Entry, action: Callable[..., None], *args: object) -> None:
        try:
            action(entry, *args)
        except OSError as error:
            self.fail(entry, error)

    def _with_room(self, action: Callable[..., None], *args: object) -> None:
        try:
            action(*args)
        except OSError as error:
            if not self._displaced.make_room(error):
                raise
            action(*args)

    def _new_name(self) -> bytes:
        return self.draft_name % next(self._numbers)

    def _place(self, entry: Entry, outdated: bool) -> bytes:
        """Where the entry goes, or nothing if it is not to be written."""
        parts, strip = parts_of(entry.path), self.options.strip_components
        if b".." in parts:
            self.fail(entry, FileError("its name leads out of the target"))
            return b""
        if len(parts) <= strip:
            if not strip and entry.kind != FOLDER:
                self.fail(entry, FileError("it has the target folder's own name"))
            elif entry.kind != FOLDER:
                message = "left out, as is any other file whose whole name is stripped"
                self.report.caution("stripped", f"{printable(entry.path)}: {message}")
            return ROOT if not strip and entry.kind == FOLDER else b""
        place, self.unfinished.stripped = b"/".join(parts[strip:]), parts[:strip]
        try:
            return place if self._may_write(entry, place, outdated) else b""
        except OSError as error:
            self.fail(entry, error)
            return b""

    def _present(self, place: bytes, make: bool = True) -> os.stat_result | None:
        folder, name = self.folders.locate(place, make)
        try:
            return os.lstat(name, dir_fd=folder)
        except FileNotFoundError:
            return None

    def _is_member(self, status: os.stat_result) -> bool:
        return fingerprint(status) in self._files or fingerprint(status) in self.made_elsewhere()

    def _may_follow(self, symlink: os.stat_result) -> bool:
        return self.options.keep_directory_symlink and not self._is_member(symlink)

    def _may_write(self, entry: Entry, place: bytes, outdated: bool = False) -> bool:
        present = self._present(place)
        if not present or hash(entry.path) in self._members:  # a later version of the same member
            return True
        if outdated:
            return False
        if entry.kind == FOLDER and stat.S_ISDIR(present.st_mode):
            return self.options.existing == "replace"
        if entry.kind == FOLDER and stat.S_ISLNK(present.st_mode) and self._may_follow(present):
            with contextlib.suppress(OSError):
                self.folders.open(place, make=False)
                return False
        if self._is_member(present) and not (self.options.overwrite and present.st_nlink > 1):
            raise FileError("another member has already been written to the same file")
        if self.options.existing == "keep":
            raise FileExistsError(errno.EEXIST, "")
        return self.options.existing == "replace"

    def _draft(self, entry: Entry, place: bytes, beside: bool = False) -> Draft:
        draft = Draft(self.folders, place, self._new_name())
        try:
            old = self._present(place) if self.options.overwrite and not beside else None
            if entry.kind != FILE:
                self._with_room(draft.make_special, entry, self.restorer.first_mode(entry))
            elif old and self._may_take_over(old) and draft.take_over(old):
                self._files.add(draft.fingerprint)
                self._displaced.mark_gone(place)
            else:
                self._with_room(draft.create, self.restorer.first_mode(entry))
        except BaseException:
            draft.discard()
            raise
        return draft

    def _may_take_over(self, present: os.stat_result) -> bool:
        is_archive = fingerprint(present) == self.archive_file
        return stat.S_ISREG(present.st_mode) and not is_archive and not self._is_member(present)

    def _copy(self, entry: Entry, links: list[Entry], original: Draft) -> None:
        place = original.places[entry.path]
        if self.options.overwrite and not self._may_write(entry, place):
            return
        with self._draft(entry, place) as draft:
            draft.places = original.places
            if entry.kind == FILE:
                end = draft.fill(original.fragments(entry.size), self._displaced.make_room)
                if end != entry.size:
                    os.ftruncate(draft.descriptor, entry.size)
            self._complete(entry, links, draft, True)

    def _complete(self, entry: Entry, links: list[Entry], draft: Draft, recheck: bool) -> None:
        if entry.kind == FILE:
            self.restorer.restore(entry, draft.descriptor)
        else:
            self.restorer.restore(entry, draft.name, draft.folder)
        if entry.kind == FILE and links:
            os.close(os.dup(draft.descriptor))  # learn of a failed write before any name shows
        for link in links:
            self._attempt(link, self._link, draft)
        draft.close()
        self._publish(entry, draft, draft.places[entry.path], recheck)

    def _link(self, entry: Entry, original: Draft) -> None:
        place = original.places[entry.path]
        with Draft(self.folders, place, self._new_name()) as draft:
            draft.fingerprint = original.fingerprint
            present = self._present(place) if original.in_place else None
            draft.in_place = bool(present and fingerprint(present) == original.fingerprint)
            folders = {"src_dir_fd": original.folder, "dst_dir_fd": draft.hold_folder()}
            try:
                if not draft.in_place:
                    os.link(original.name, draft.name, follow_symlinks=False, **folders)
            except OSError as error:
                message = f"cannot make hard links ({error.strerror}); writing copies instead"
                self.report.caution("links", f"{printable(entry.path)}: {message}")
                self._copy(entry, [], original)
            else:
                self._publish(entry, draft, place, True)

    def _publish(self, entry: Entry, draft: Draft, place: bytes, recheck: bool) -> None:
        if not draft.in_place:
            if recheck and not self._may_write(entry, place):
                return
            if self._revocable and place in self.unfinished:
                self.remove(entry.path + b"/" + path for path in self.folders.all_inside(place))
            is_kept = self._keep_old(entry, place)
            try:
                self._rename(draft, place)
            except OSError:
                if is_kept:
                    self._displaced.put_back(place)
                raise
        draft.published = True
        self._files.add(draft.fingerprint)
        self._count(entry)

    def _rename(self, draft: Draft, place: bytes) -> None:
        folder, name = self.folders.locate(place)
        try:
            os.rename(draft.name, name, src_dir_fd=draft.folder, dst_dir_fd=folder)
        except IsADirectoryError:
            self.unfinished.remove(place)
            os.rename(draft.name, name, src_dir_fd=draft.folder, dst_dir_fd=folder)

    def _keep_old(self, entry: Entry, place: bytes) -> bool:
        is_first = self._revocable and hash(entry.path) not in self._members
        present = self._present(place) if is_first else None
        if not present or stat.S_ISDIR(present.st_mode):
            return False
        self._displaced.keep(place)
        return True

    def _make_folder(self, entry: Entry, place: bytes) -> None:
        present = self._present(place)
        if present and stat.S_ISDIR(present.st_mode):
            if self.options.existing != "replace" and place == ROOT:
                return
            self.unfinished.reopen(entry, place, present.st_mode)
        else:
            if present:
                self._keep_old(entry, place)
                folder, name = self.folders.locate(place)
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(name, dir_fd=folder)
            self._with_room(self.unfinished.make, entry, place)
        self._count(entry)

    def _count(self, entry: Entry) -> None:
        self._members.add(hash(entry.path))
        self.report.member(entry.path)

    def _take_back(self, entry: Entry, place: bytes) -> None:
        if place in self.unfinished:
            try:
                self.unfinished.withdraw(place)
            except OSError as error:
                if error.errno != errno.ENOTEMPTY:
                    raise
            self._displaced.put_back(place)
        elif present := self._present(place, make=False):
            if present.st_nlink == 1:
                self._files.discard(fingerprint(present))
            if not self._displaced.put_back(place):
                folder, name = self.folders.locate(place)
                os.unlink(name, dir_fd=folder)
