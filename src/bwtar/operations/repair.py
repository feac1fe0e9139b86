"""Writes back what an archive's parity says its damaged bytes were.

Only bytes that are known to be wrong are written, and only with those known to be right, so a
repair that is broken off at any point has done no harm, and can be run again.
"""

import contextlib
import errno
import os

from bwtar.archive.frames.last_commit import UNFINISHED_HINT, UNFINISHED_MESSAGE
from bwtar.archive.frames.mending import MendedStorage
from bwtar.archive.frames.scan import Damage, Scanner
from bwtar.errors import CorruptError, Error, NotAnArchiveError, UsageError
from bwtar.format import frames
from bwtar.format.frames import HEADER_SIZE, SALVAGE_HINT
from bwtar.parallel.workers import Workers
from bwtar.report import Report, file_error
from bwtar.storage.local import DescriptorStorage, Storage
from bwtar.storage.locking import LockedFile
from bwtar.storage.output import write_patches
from bwtar.storage.tolerant import TolerantStorage

_PARITY_HINT = "'bwtar convert --parity 5% OLD NEW' makes a copy that has parity"
_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)


def repair(path: bytes, workers: Workers, report: Report) -> int:
    """Returns how many bytes were written. If damage is left, it raises after doing what it can."""
    name = os.fsdecode(path)
    file, refusal = _open(path, report)
    with contextlib.closing(file):
        with contextlib.closing(DescriptorStorage(os.dup(file.descriptor), name)) as storage:
            mended = MendedStorage(storage, workers, report)
            _check_has_parity(mended)
            groups, written = [*mended.groups][::-1], 0
            if mended.groups.is_displaced:
                message = "bytes have been cut out of it or put into it, which parity cannot mend"
                raise CorruptError(message, SALVAGE_HINT)
            report.expect(storage.size)
            for group in groups:
                patches = mended.examine(group).patches
                try:
                    if patches and refusal:
                        raise refusal
                    write_patches(file.descriptor, patches)
                except OSError as error:
                    hint = "it is damaged; copy it to where it can be written, and repair the copy"
                    raise file_error("write", path, error, hint) from error
                written += sum(len(patch) for _, patch in patches)
                report.advance(group.stop - group.start)
        with contextlib.closing(DescriptorStorage(os.dup(file.descriptor), name)) as storage:
            _check_result(storage, written, workers, report)
    return written


def _open(path: bytes, report: Report) -> tuple[LockedFile, OSError | None]:
    """A file that cannot be written can still turn out to be sound."""
    try:
        try:
            return LockedFile(path, os.O_RDWR, True, report), None
        except OSError as error:
            if error.errno not in _READ_ONLY:
                raise
            return LockedFile(path, os.O_RDONLY, False, report), error
    except OSError as error:
        raise error if isinstance(error, Error) else file_error("open", path, error) from None


def _check_has_parity(mended: MendedStorage) -> None:
    start = mended.read_at(0, frames.SNIFF_SIZE)
    try:
        features = frames.check_header(start)
    except (CorruptError, NotAnArchiveError):
        if frames.is_something_else(start) or not (
            any(mended.groups) or mended.groups.is_displaced
        ):
            raise
        return
    if not features & frames.HAS_PARITY:
        hint = f"'bwtar t' checks it, and {SALVAGE_HINT}\n{_PARITY_HINT}"
        raise UsageError(f"{mended.name}: has no parity, so it cannot be repaired", hint)


def _check_result(storage: Storage, written: int, workers: Workers, report: Report) -> None:
    """By the frames' own checks, which also cover what no parity frame is left to describe."""
    storage, is_committed, damage = TolerantStorage(storage), False, None
    try:
        frames.check_header(storage.read_at(0, frames.SNIFF_SIZE))
    except (CorruptError, NotAnArchiveError):
        damage = Damage("the header is damaged")
    else:
        for event in Scanner(storage.stream(HEADER_SIZE), HEADER_SIZE).frames(0, workers.admit):
            if isinstance(event, Damage):
                damage = event
                break
            is_committed |= event.header.type == frames.TRAILER
    if damage and damage.cut_short and is_committed:
        report.warn(f"{storage.name}: {UNFINISHED_MESSAGE}", UNFINISHED_HINT)
    elif damage:
        done = f" ({written:,} bytes were mended)" if written else ""
        message = f"damaged beyond what its parity can repair{done}: {damage.reason}"
        raise CorruptError(message, SALVAGE_HINT)
