"""Replaces the file at a path, so that a failure leaves what was there."""

import contextlib
import errno
import os
import re
import stat

from bwtar.errors import UsageError
from bwtar.format.frames import HEADER_SIZE
from bwtar.fs.paths import identity
from bwtar.fs.streams import write_fully
from bwtar.report import Report, file_error, printable
from bwtar.storage.locking import LockedFile
from bwtar.storage.output import DescriptorOutput, Output, check_replaceable, sync, sync_folder

_FOLDER_IS_CLOSED = (errno.EACCES, errno.EPERM, errno.EROFS)
_CANNOT_RENAME = (*_FOLDER_IS_CLOSED, errno.EBUSY, errno.EXDEV)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_COPY_STEP = 1 << 20
_MOST_LINKS = 40
_SECOND_COPY_HINT = (
    "the old file stays until the new one is whole, so both need room;\n"
    "--overwrite writes over the old one, which a failure then loses"
)


class NewFile(DescriptorOutput):
    """Takes its name, and the place of any earlier file, only when whole and on disk.

    Until then it shares the earlier file's lock, so that nothing is added to a file that is to go.
    An earlier file that cannot be renamed over is written over instead, once the new one is whole.
    `folder` is where that is drafted. One that is made from the earlier file takes over the
    exclusive lock that is `held` on it, and never writes over it.
    """

    def __init__(
        self,
        name: bytes,
        earlier: os.stat_result | None,
        report: Report,
        held: LockedFile | None = None,
    ) -> None:
        self._report = report
        self._lock = held
        self._path = os.path.realpath(name)
        self._is_beside = True
        self._may_copy_over = earlier is not None and not held
        if earlier and not held:
            with contextlib.suppress(OSError):
                self._lock = LockedFile(name, os.O_RDONLY, False, report)
        try:
            descriptor = self._open_draft(earlier is not None)
        except BaseException:
            self._unlock()
            raise
        super().__init__(descriptor, name)
        if earlier:
            self.replaces = True
            self.own.add(identity(earlier))
        if self._may_copy_over:
            self.no_room_hint = _SECOND_COPY_HINT
        if earlier and self._is_beside:
            with contextlib.suppress(OSError):
                os.fchown(descriptor, earlier.st_uid, earlier.st_gid)
            with contextlib.suppress(OSError):
                os.fchmod(descriptor, earlier.st_mode & 0o777)

    def _open_draft(self, replaces: bool) -> int:
        try:
            return self._open_in(os.path.dirname(self._path), 0o600 if replaces else 0o666)
        except OSError as error:
            can_copy = self._may_copy_over and _is_writable(self._path)
            if error.errno not in _FOLDER_IS_CLOSED or not can_copy:
                raise
        import tempfile

        self._is_beside = False
        return self._open_in(tempfile.gettempdirb(), 0o600)

    def _open_in(self, folder: bytes, mode: int) -> int:
        self.folder = folder
        self._temporary = os.path.join(folder, b".bwtar-%s.tmp" % os.urandom(6).hex().encode())
        self._unnamed = hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd")
        if self._unnamed:  # even a kill leaves no trace of it
            with contextlib.suppress(OSError):
                return os.open(folder, os.O_RDWR | os.O_TMPFILE, mode)
        self._unnamed = False
        return os.open(self._temporary, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)

    def commit(self) -> None:
        with self._explaining():
            if not (self._is_beside and self._rename()):
                self._copy_over()
                self._remove_draft()
            self._close()
        self._unlock()

    def _rename(self) -> bool:
        sync(self.descriptor)
        if self._unnamed:
            # The unused src_dir_fd makes Python call linkat, which can follow the /proc link.
            handle = f"/proc/self/fd/{self.descriptor}"
            os.link(handle, self._temporary, src_dir_fd=self.descriptor, follow_symlinks=True)
        os.close(os.dup(self.descriptor))  # some file systems report a failed write only now
        try:
            os.replace(self._temporary, self._path)
        except OSError as error:
            if self._may_copy_over and error.errno in _CANNOT_RENAME:
                return False
            raise
        sync_folder(self._path)
        return True

    def _copy_over(self) -> None:
        self._unlock()
        self._lock = LockedFile(self._path, os.O_WRONLY, True, self._report)
        target, size = self._lock.descriptor, os.fstat(self.descriptor).st_size
        _reserve(target, size)
        for offset in range(0, size, _COPY_STEP):
            write_fully(target, os.pread(self.descriptor, _COPY_STEP, offset))
        os.ftruncate(target, size)
        sync(target)

    def abort(self) -> None:
        super().abort()
        if not self.is_inherited:
            self._remove_draft()
            self._unlock()

    def _remove_draft(self) -> None:
        with contextlib.suppress(OSError):
            os.unlink(self._temporary)

    def _unlock(self) -> None:
        if self._lock:
            self._lock.close()


def _reserve(descriptor: int, size: int) -> None:
    """Find out that there is no room while the old bytes are still there."""
    old_size = os.fstat(descriptor).st_size
    if size > old_size and hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(descriptor, old_size, size - old_size)
        except OSError as error:
            os.ftruncate(descriptor, old_size)
            if error.errno in _NO_ROOM:
                raise


class InPlace(DescriptorOutput):
    """Writes over an existing file, whose bytes go at the first write."""

    def __init__(self, name: bytes, report: Report) -> None:
        self._lock = LockedFile(name, os.O_WRONLY, True, report)
        self._written = False
        super().__init__(os.dup(self._lock.descriptor), name)
        self.replaces = os.fstat(self.descriptor).st_size > 0

    def write(self, data: bytes | memoryview) -> None:
        if not self._written:
            self._written = True
            with self._explaining():
                os.ftruncate(self.descriptor, 0)
        super().write(data)

    def _close(self) -> None:
        try:
            super()._close()
        finally:
            if not self.is_inherited:
                self._lock.close()


def create_output(
    name: bytes,
    report: Report,
    force: bool = False,
    overwrite: bool = False,
    exclusive: bool = False,
) -> Output:
    """The output for a new archive at `name`. `exclusive` is for one that is made from the old."""
    try:
        try:
            earlier = os.stat(name)
        except FileNotFoundError:
            if exclusive or not name or name.endswith(b"/"):
                raise
            return NewFile(name, None, report)
        number = _descriptor_named(name)
        if number is not None and _is_own(number, earlier) and not _can_reopen(name, earlier):
            return DescriptorOutput(os.dup(number), name)
        if not stat.S_ISREG(earlier.st_mode):
            return DescriptorOutput(os.open(name, os.O_WRONLY | os.O_NOCTTY), name)
        if not (force or exclusive):
            _check_earlier(name, earlier)
        if (overwrite or number is not None) and not exclusive:
            return InPlace(name, report)
        held = LockedFile(name, os.O_RDWR, True, report) if exclusive else None
        return NewFile(name, earlier, report, held)
    except OSError as error:
        hint = "name the file to write, not a folder" if error.errno == errno.EISDIR else ""
        raise file_error("create", name, error, hint) from error


def _descriptor_named(name: bytes) -> int | None:
    """For the likes of /dev/stdout, which mean an open file and not whatever has its name."""
    for _ in range(_MOST_LINKS):
        folder, last = os.path.split(name)
        if re.fullmatch(rb"/(dev|proc/\d+(/task/\d+)?)/fd", os.path.realpath(folder)):
            return int(last) if last.isdigit() else None
        if not os.path.islink(name):
            break
        name = os.path.join(folder, os.readlink(name))
    return None


def _is_own(descriptor: int, file: os.stat_result) -> bool:
    try:
        return identity(os.fstat(descriptor)) == identity(file)
    except OSError:
        return False


def _can_reopen(name: bytes, file: os.stat_result) -> bool:
    return not stat.S_ISSOCK(file.st_mode) and _is_writable(name)


def _is_writable(name: bytes) -> bool:
    return os.access(name, os.W_OK, effective_ids=os.access in os.supports_effective_ids)


def _check_earlier(name: bytes, earlier: os.stat_result) -> None:
    if earlier.st_size:
        with open(name, "rb") as file:
            check_replaceable(file.read(HEADER_SIZE), printable(name), "file")
    if not _is_writable(name):
        raise UsageError(f"{printable(name)}: is read-only", "pass --force to replace it")
