"""Where an archive's bytes go. Nothing counts until `commit`, and `abort` undoes what it can."""

import contextlib
import errno
import fcntl
import os
import stat
from collections.abc import Callable, Iterator
from typing import IO

from bwtar.errors import Error, FileError, UsageError
from bwtar.format.frames import MAGIC
from bwtar.fs.streams import write_fully
from bwtar.fs.walk import Identity, identity
from bwtar.report import Report, file_error, printable

_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EROFS)


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def _sync_folder(path: bytes) -> None:
    with contextlib.suppress(PermissionError):
        descriptor = os.open(os.path.dirname(path) or b".", os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)


class Output:
    """`own` holds the files that are this output, which must not be archived into it."""

    def __init__(self, name: bytes) -> None:
        self.name = name
        self.replaces = False  # whether committing takes the place of an earlier file
        self.own: set[Identity] = set()

    def write(self, data: bytes | memoryview) -> None:
        raise NotImplementedError

    def sync(self) -> None:
        """What is written so far reaches the disk before anything written later."""

    def commit(self) -> None:
        pass

    def abort(self) -> None:
        pass

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (Error, BrokenPipeError):
            raise
        except OSError as error:
            hint = "free some space, or write elsewhere" if error.errno == errno.ENOSPC else ""
            raise file_error("write", self.name, error, hint) from error


class ObjectOutput(Output):
    """A caller's file object, which stays open."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(b"the output")
        self._file = file
        self._start = None
        with contextlib.suppress(OSError, AttributeError):
            self._start = file.tell()
        with contextlib.suppress(OSError, AttributeError):
            self.own.add(identity(os.fstat(file.fileno())))

    def write(self, data: bytes | memoryview) -> None:
        with self._explaining():
            while data:
                written: int | None = self._file.write(data)  # a raw file may take only part
                data = b"" if written is None else memoryview(data)[written:]

    def commit(self) -> None:
        with self._explaining():
            if hasattr(self._file, "flush"):
                self._file.flush()

    def abort(self) -> None:
        if self._start is not None:
            with contextlib.suppress(OSError, AttributeError, ValueError):
                if self._file.tell() != self._start:
                    self._file.seek(self._start)
                    self._file.truncate()


class DescriptorOutput(Output):
    """An open pipe, device or file, written in place and then closed."""

    def __init__(self, descriptor: int, name: bytes) -> None:
        super().__init__(name)
        self.descriptor = descriptor
        if os.isatty(descriptor):
            self._close()
            hint = "name a file, or redirect the output"
            raise UsageError("refusing to write an archive to a terminal", hint)
        status = os.fstat(descriptor)
        if not stat.S_ISCHR(status.st_mode):
            self.own.add(identity(status))

    def write(self, data: bytes | memoryview) -> None:
        with self._explaining():
            write_fully(self.descriptor, data)

    def commit(self) -> None:
        with self._explaining():
            _sync(self.descriptor)
            self._close()

    def abort(self) -> None:
        with contextlib.suppress(OSError):
            self._close()

    def _close(self) -> None:
        descriptor, self.descriptor = self.descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)


class NewFile(DescriptorOutput):
    """Takes its name, and the place of any earlier file, only when whole and on disk."""

    def __init__(self, name: bytes, earlier: os.stat_result | None) -> None:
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
            _sync(self.descriptor)
            if self._unnamed:
                # The unused src_dir_fd makes Python call linkat, which can follow the /proc link.
                handle = f"/proc/self/fd/{self.descriptor}"
                os.link(handle, self._temporary, src_dir_fd=self.descriptor, follow_symlinks=True)
            self._close()
            os.replace(self._temporary, self._path)
            _sync_folder(self._path)

    def abort(self) -> None:
        super().abort()
        with contextlib.suppress(OSError):
            os.unlink(self._temporary)


def _open_unnamed(folder: bytes, mode: int) -> int | None:
    """A file that even a kill leaves no trace of, where the system has them."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            return os.open(folder, os.O_WRONLY | os.O_TMPFILE, mode)
    return None


def create_output(name: bytes, force: bool = False) -> Output:
    """The output for a new archive at `name`."""
    try:
        try:
            earlier = os.stat(name)
        except FileNotFoundError:
            if not name or name.endswith(b"/"):
                raise
            return NewFile(name, None)
        if not stat.S_ISREG(earlier.st_mode):
            return DescriptorOutput(os.open(name, os.O_WRONLY | os.O_NOCTTY), name)
        if not force:
            _check_replaceable(name, earlier)
        return NewFile(name, earlier)
    except OSError as error:
        hint = "the archive's name comes first" if error.errno == errno.EISDIR else ""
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
        self._end: int | None = None
        try:
            descriptor, self._created = _open_locked(name, report)
        except OSError as error:
            raise error if isinstance(error, Error) else file_error("open", name, error) from None
        super().__init__(descriptor, name)
        if os.fstat(descriptor).st_size:
            self._created = False
            return
        self._end = 0
        try:
            self.write(empty())
        except BaseException:
            self.abort()
            raise

    def resume_at(self, end: int) -> None:
        """Write from `end` on, dropping whatever an unfinished addition left after it."""
        with self._explaining():
            if os.fstat(self.descriptor).st_size > end:
                os.ftruncate(self.descriptor, end)
            os.lseek(self.descriptor, end, os.SEEK_SET)
        self._end = end

    def sync(self) -> None:
        with self._explaining():
            _sync(self.descriptor)

    def commit(self) -> None:
        super().commit()
        if self._created:
            _sync_folder(self.name)

    def abort(self) -> None:
        with contextlib.suppress(OSError):
            if self._created and self.descriptor >= 0:
                os.unlink(self.name)
            elif self._end is not None and os.fstat(self.descriptor).st_size > self._end:
                os.ftruncate(self.descriptor, self._end)
        super().abort()


def _open_locked(name: bytes, report: Report) -> tuple[int, bool]:
    while True:
        created = not os.path.lexists(name)
        descriptor = os.open(name, os.O_RDWR | os.O_CREAT | os.O_NOCTTY, 0o666)
        try:
            if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                raise FileError(f"{printable(name)}: only a regular file can be added to")
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                report.note(f"{printable(name)}: waiting for another bwtar to finish with it")
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            with contextlib.suppress(FileNotFoundError):  # it may have been replaced meanwhile
                if identity(os.stat(name)) == identity(os.fstat(descriptor)):
                    return descriptor, created
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)
