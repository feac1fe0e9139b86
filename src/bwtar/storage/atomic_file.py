"""Replaces or extends the file at a path, so that a failure leaves what was there."""

import contextlib
import errno
import fcntl
import os
import stat
from collections.abc import Callable
from typing import IO

from bwtar.errors import Error, FileError, UsageError
from bwtar.format.frames import MAGIC
from bwtar.fs.paths import identity
from bwtar.report import Report, file_error, printable
from bwtar.storage.output import DescriptorOutput, Output, sync


def _sync_folder(path: bytes) -> None:
    with contextlib.suppress(PermissionError):
        descriptor = os.open(os.path.dirname(path) or b".", os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)


class NewFile(DescriptorOutput):
    """Takes its name, and the place of any earlier file, only when whole and on disk.

    Until then it shares the earlier file's lock, so that nothing is added to a file that is to go.
    """

    def __init__(self, name: bytes, earlier: os.stat_result | None, report: Report) -> None:
        self._lock: IO[bytes] | None = None
        if earlier:
            with contextlib.suppress(OSError):
                self._lock = open(_open_locked(name, os.O_RDONLY, fcntl.LOCK_SH, report), "rb")
        self._path = os.path.realpath(name)
        folder = os.path.dirname(self._path)
        self._temporary = os.path.join(folder, b".bwtar-%s.tmp" % os.urandom(6).hex().encode())
        mode = 0o600 if earlier else 0o666
        descriptor = _open_unnamed(folder, mode)
        self._unnamed = descriptor is not None
        if descriptor is None:
            descriptor = os.open(self._temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        super().__init__(descriptor, name)
        if earlier:
            self.replaces = True
            self.own.add(identity(earlier))
            with contextlib.suppress(OSError):
                os.fchown(descriptor, earlier.st_uid, earlier.st_gid)
            with contextlib.suppress(OSError):
                os.fchmod(descriptor, earlier.st_mode & 0o777)

    def commit(self) -> None:
        with self._explaining():
            sync(self.descriptor)
            if self._unnamed:
                # The unused src_dir_fd makes Python call linkat, which can follow the /proc link.
                handle = f"/proc/self/fd/{self.descriptor}"
                os.link(handle, self._temporary, src_dir_fd=self.descriptor, follow_symlinks=True)
            self._close()
            os.replace(self._temporary, self._path)
            _sync_folder(self._path)
        self._unlock()

    def abort(self) -> None:
        super().abort()
        with contextlib.suppress(OSError):
            os.unlink(self._temporary)
        self._unlock()

    def _unlock(self) -> None:
        if self._lock:
            self._lock.close()


def _open_unnamed(folder: bytes, mode: int) -> int | None:
    """A file that even a kill leaves no trace of, where the system has them."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            return os.open(folder, os.O_WRONLY | os.O_TMPFILE, mode)
    return None


def create_output(name: bytes, report: Report, force: bool = False) -> Output:
    """The output for a new archive at `name`."""
    try:
        try:
            earlier = os.stat(name)
        except FileNotFoundError:
            if not name or name.endswith(b"/"):
                raise
            return NewFile(name, None, report)
        if not stat.S_ISREG(earlier.st_mode):
            return DescriptorOutput(os.open(name, os.O_WRONLY | os.O_NOCTTY), name)
        if not force:
            _check_replaceable(name, earlier)
        return NewFile(name, earlier, report)
    except OSError as error:
        hint = "name the file to write, not a folder" if error.errno == errno.EISDIR else ""
        raise file_error("create", name, error, hint) from error


def _check_replaceable(name: bytes, earlier: os.stat_result) -> None:
    with open(name, "rb") as file:
        if earlier.st_size and file.read(len(MAGIC)) != MAGIC:
            raise UsageError(
                f"{printable(name)}: exists and is not a bwtar archive; not replaced",
                "check that you named the archive to write, or pass --force to replace this file",
            )
    if not os.access(name, os.W_OK):
        raise UsageError(f"{printable(name)}: is read-only", "pass --force to replace it")


class Appending(DescriptorOutput):
    """An archive under an exclusive lock. If there is none, it starts as `empty()`."""

    def __init__(self, name: bytes, empty: Callable[[], bytes], report: Report) -> None:
        self._path = os.path.realpath(name)
        self._end = 0
        self._written = False
        try:
            self._created = not os.path.exists(name)
            descriptor = _open_locked(name, os.O_RDWR | os.O_CREAT, fcntl.LOCK_EX, report)
        except OSError as error:
            raise error if isinstance(error, Error) else file_error("open", name, error) from None
        super().__init__(descriptor, name)
        if os.fstat(descriptor).st_size:
            self._created = False
            return
        try:
            self.write(empty())
        except BaseException:
            self.abort()
            raise

    def resume_at(self, end: int) -> None:
        """The next write goes to `end`, and drops whatever an unfinished addition left there."""
        self._end, self._written = end, False

    def write(self, data: bytes | memoryview) -> None:
        if not self._written:
            self._written = True
            with self._explaining():
                self._cut_back()
                os.lseek(self.descriptor, self._end, os.SEEK_SET)
        super().write(data)

    def _cut_back(self) -> None:
        if os.fstat(self.descriptor).st_size > self._end:
            os.ftruncate(self.descriptor, self._end)

    def sync(self) -> None:
        with self._explaining():
            sync(self.descriptor)

    def commit(self) -> None:
        super().commit()
        if self._created:
            _sync_folder(self._path)

    def abort(self) -> None:
        with contextlib.suppress(OSError):
            if self._created and self.descriptor >= 0:
                os.unlink(self._path)
            elif self._written and self.descriptor >= 0:
                self._cut_back()
        super().abort()


def _open_locked(name: bytes, flags: int, lock: int, report: Report) -> int:
    while True:
        descriptor = os.open(name, flags | os.O_NOCTTY, 0o666)
        try:
            if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                raise FileError(f"{printable(name)}: only a regular file can be added to")
            try:
                fcntl.flock(descriptor, lock | fcntl.LOCK_NB)
            except BlockingIOError:
                report.note(f"{printable(name)}: waiting for another bwtar to finish with it")
                fcntl.flock(descriptor, lock)
            with contextlib.suppress(FileNotFoundError):  # it may have been replaced meanwhile
                if identity(os.stat(name)) == identity(os.fstat(descriptor)):
                    return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)
