"""Where an archive's bytes go. Nothing counts until `commit`, and `abort` undoes what it can."""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator
from typing import IO

from bwtar.errors import Error, UsageError
from bwtar.format.frames import HISTORY, MAGIC, claimed_features
from bwtar.fs.paths import Identity, identity
from bwtar.fs.streams import write_all, write_fully
from bwtar.report import file_error, printable
from bwtar.storage.forking import ForkAware

_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EROFS)


def check_replaceable(start: bytes, name: str, noun: str) -> None:
    """What starts so is about to be replaced, without --force."""
    if not start.startswith(MAGIC):
        raise UsageError(
            f"{name}: exists and is not a bwtar archive; not replaced",
            f"check that you named the archive to write, or pass --force to replace this {noun}",
        )
    if claimed_features(start) & HISTORY:
        raise UsageError(
            f"{name}: holds snapshots, which replacing it would drop; use snapshot or prune",
            "or pass --force to replace them all",
        )


def sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def sync_folder(path: bytes) -> None:
    """Make the name of the file at `path` last."""
    with contextlib.suppress(PermissionError):
        descriptor = os.open(os.path.dirname(path) or b".", os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)


def write_patches(descriptor: int, patches: list[tuple[int, bytes]]) -> None:
    """Write bytes at their offsets, which ascend.

    Neighbours go in one write, as a bad sector is replaced only if it is written whole.
    """
    runs: list[tuple[int, bytearray]] = []
    for offset, patch in patches:
        if runs and runs[-1][0] + len(runs[-1][1]) == offset:
            runs[-1][1].extend(patch)
        else:
            runs.append((offset, bytearray(patch)))
    for offset, run in runs:
        os.lseek(descriptor, offset, os.SEEK_SET)
        write_fully(descriptor, memoryview(run))
    if runs:
        sync(descriptor)


class Output(ForkAware):
    """`own` holds the files that are this output, which must not be archived into it.

    It belongs to the process that opened it: a forked child can neither write nor undo anything.
    """

    def __init__(self, name: bytes) -> None:
        self.name = name
        self.replaces = False  # whether committing takes the place of an earlier file
        self.own: set[Identity] = set()
        self.no_room_hint = "free some space, or write elsewhere"
        self.is_inherited = False
        self.watch_forks()

    def in_child(self) -> None:
        self.is_inherited = True

    def write(self, data: bytes | memoryview) -> None:
        raise NotImplementedError

    def sync(self) -> None:
        """What is written so far reaches the disk before anything written later."""

    def commit(self) -> None:
        pass

    def abort(self) -> None:
        pass

    def check_owner(self) -> None:
        if self.is_inherited:
            raise UsageError(
                f"{printable(self.name)}: only the process that opened it can write to it",
                "open the archive after forking",
            )

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        self.check_owner()
        try:
            yield
        except (Error, BrokenPipeError):
            raise
        except OSError as error:
            hint = self.no_room_hint if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
            raise file_error("write", self.name, error, hint) from error


class ObjectOutput(Output):
    """A caller's file object, which stays open."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(b"the output")
        self._written = False
        self._file = file
        self._start = None
        with contextlib.suppress(OSError, AttributeError):
            self._start = file.tell()
        with contextlib.suppress(OSError, AttributeError):
            self.own.add(identity(os.fstat(file.fileno())))

    def write(self, data: bytes | memoryview) -> None:
        with self._explaining():
            self._written = True
            write_all(self._file, data)

    def commit(self) -> None:
        with self._explaining():
            self._cut_at(None)  # an archive must end its file
            if hasattr(self._file, "flush"):
                self._file.flush()

    def abort(self) -> None:
        self._cut_at(self._start)

    def _cut_at(self, position: int | None) -> None:
        if self._written and self._start is not None and not self.is_inherited:
            with contextlib.suppress(OSError, AttributeError, ValueError, NotImplementedError):
                if position is not None:
                    self._file.seek(position)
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
            sync(self.descriptor)
            self._close()

    def abort(self) -> None:
        with contextlib.suppress(OSError):
            self._close()

    def in_child(self) -> None:
        super().in_child()
        self._close()  # or the reader of a pipe would wait for the child too

    def _close(self) -> None:
        descriptor, self.descriptor = self.descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)
