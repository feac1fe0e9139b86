"""Reads past the sectors that a failing disk refuses."""

import errno

from bwtar.storage.local import Storage

_SECTOR = 4096
_LOSSES = {errno.EIO, errno.EBADMSG, errno.EILSEQ, errno.ENODATA, getattr(errno, "EUCLEAN", -1)}


def is_loss(error: OSError) -> bool:
    return error.errno in _LOSSES


class TolerantStorage(Storage):
    """An unreadable sector reads as zeros, and is not tried again."""

    def __init__(self, storage: Storage) -> None:
        super().__init__(storage.name, storage.size)
        self._storage = storage
        self._unreadable: set[int] = set()

    def is_unreadable(self, offset: int) -> bool:
        return offset // _SECTOR in self._unreadable

    def fetch(self, offset: int, size: int) -> bytes:
        in_sector = min(size, _SECTOR - offset % _SECTOR)
        if self.is_unreadable(offset):
            return bytes(in_sector)
        if self._unreadable:
            starts = range(offset + in_sector, offset + size, _SECTOR)
            size = next(filter(self.is_unreadable, starts), offset + size) - offset
        while True:
            try:
                return self._storage.read_at(offset, size)
            except OSError as error:
                if not is_loss(error):
                    raise
            if size == in_sector:
                self._unreadable.add(offset // _SECTOR)
                return bytes(size)
            size = max((offset + size // 2) // _SECTOR * _SECTOR - offset, in_sector)
