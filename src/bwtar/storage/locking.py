"""Opens a file under the lock by which bwtar's writers take turns."""

import contextlib
import errno
import fcntl
import os
import stat

from bwtar.errors import FileError
from bwtar.fs.paths import identity
from bwtar.report import Report, printable
from bwtar.storage.forking import ForkAware

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EINVAL)


class LockedFile(ForkAware):
    """`is_held` is false on a file system without locks. A forked child does not keep the file."""

    def __init__(self, name: bytes, flags: int, exclusive: bool, report: Report) -> None:
        self._name = name
        self._report = report
        while True:
            self._file = open(os.open(name, flags | os.O_NOCTTY, 0o666), "rb", buffering=0)
            self.watch_forks()
            try:
                if not stat.S_ISREG(os.fstat(self.descriptor).st_mode):
                    raise FileError(f"{printable(name)}: only a regular file can be changed")
                self.is_held = self._lock(fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
                with contextlib.suppress(FileNotFoundError):  # it may have been replaced meanwhile
                    if identity(os.stat(name)) == identity(os.fstat(self.descriptor)):
                        return
            except BaseException:
                self.close()
                raise
            self.close()

    @property
    def descriptor(self) -> int:
        return self._file.fileno()

    def _lock(self, kind: int) -> bool:
        try:
            fcntl.flock(self.descriptor, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            name = printable(self._name)
            self._report.note(f"{name}: waiting for another bwtar to finish with it")
            fcntl.flock(self.descriptor, kind)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            return False
        return True

    def close(self) -> None:
        """Lets go of the lock, even if copies of the descriptor live on."""
        with contextlib.suppress(OSError, ValueError):
            fcntl.flock(self.descriptor, fcntl.LOCK_UN)
        self._file.close()

    def in_child(self) -> None:
        self._file.close()
