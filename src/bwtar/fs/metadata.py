"""Gives a file its owner, attributes, mode and time, as far as the system allows."""

import contextlib
import functools
import grp
import os
import pwd
import stat
from typing import Any

from bwtar.format.entry import FOLDER, SYMLINK, Entry
from bwtar.fs.paths import inside
from bwtar.report import Report, printable

_ACL_PREFIX = b"system.posix_acl_"
_DEFAULT_ACL = _ACL_PREFIX + b"default"


@functools.cache
def _user_id(name: bytes, fallback: int) -> int:
    try:
        return pwd.getpwnam(os.fsdecode(name)).pw_uid
    except KeyError:
        return fallback


@functools.cache
def _group_id(name: bytes, fallback: int) -> int:
    try:
        return grp.getgrnam(os.fsdecode(name)).gr_gid
    except KeyError:
        return fallback


def owner_ids(entry: Entry, numeric: bool) -> tuple[int, int]:
    """The owner on this machine: by name where the name is known here."""
    if numeric:
        return entry.uid, entry.gid
    return _user_id(entry.user, entry.uid), _group_id(entry.group, entry.gid)


def suspend_default_acl(entry: Entry, name: bytes, folder: int) -> None:
    """Keep an existing folder from handing its children an ACL that it is to get back later."""
    if hasattr(os, "removexattr") and _DEFAULT_ACL in dict(entry.xattrs):
        with contextlib.suppress(OSError):
            os.removexattr(inside(name, folder), _DEFAULT_ACL, follow_symlinks=False)


class Restorer:
    def __init__(self, same_owner: bool, numeric_owner: bool, report: Report) -> None:
        self._same_owner = same_owner
        self._numeric_owner = numeric_owner
        self._report = report

    def restore(self, entry: Entry, file: int | bytes, folder: int | None = None) -> None:
        """`file` is a descriptor, or a name in `folder`.

        The order matters: chown clears setuid and capabilities, and an ACL or a mode may take away
        the right to set other attributes.
        """
        at: dict[str, Any] = {} if folder is None else {"dir_fd": folder, "follow_symlinks": False}
        owner = owner_ids(entry, self._numeric_owner)
        if self._same_owner:
            try:
                os.chown(file, *owner, **at)
            except (OSError, OverflowError) as error:
                self._refused("owners", entry, error)
        if entry.xattrs:
            self._restore_xattrs(entry, file, folder)
        if entry.kind != SYMLINK:
            mode = entry.mode
            if mode & (stat.S_ISUID | stat.S_ISGID) and entry.kind != FOLDER:
                mode = _without_borrowed_rights(mode, owner, os.stat(file, **at))
            try:
                os.chmod(file, mode, dir_fd=folder)
            except OSError as error:
                self._refused("modes", entry, error)
        try:
            os.utime(file, ns=(entry.mtime_ns, entry.mtime_ns), **at)
        except (OSError, OverflowError) as error:
            self._refused("times", entry, error)

    def _restore_xattrs(self, entry: Entry, file: int | bytes, folder: int | None) -> None:
        place = file if isinstance(file, int) else inside(file, folder)
        for name, value in sorted(entry.xattrs, key=lambda pair: pair[0].startswith(_ACL_PREFIX)):
            try:
                if not hasattr(os, "setxattr"):
                    raise OSError("this system has none")
                os.setxattr(place, name, value, follow_symlinks=isinstance(file, int))
            except OSError as error:
                self._refused("extended attributes", entry, error)

    def _refused(self, what: str, entry: Entry, error: Exception) -> None:
        reason = getattr(error, "strerror", None) or error
        message = f"cannot restore {what} ({reason}); the data is kept, and this is said only once"
        self._report.caution(what, f"{printable(entry.path)}: {message}")


def _without_borrowed_rights(mode: int, owner: tuple[int, int], actual: os.stat_result) -> int:
    """A setuid or setgid bit must not pass to an owner that the archive did not name."""
    if actual.st_uid != owner[0]:
        mode &= ~stat.S_ISUID
    if actual.st_gid != owner[1]:
        mode &= ~stat.S_ISGID
    return mode
