"""Shows an archive's bytes as they were written, as far as its parity can tell."""

import bisect
import operator
import threading
from collections.abc import Iterator

from bwtar.archive.frames import parity_check
from bwtar.archive.frames.parity_check import Findings
from bwtar.format import parity
from bwtar.format.frames import MARKER
from bwtar.format.parity import LARGEST_FRAME, Group
from bwtar.parallel.workers import Workers
from bwtar.report import Report
from bwtar.storage.forking import ForkAware
from bwtar.storage.local import Storage
from bwtar.storage.tolerant import TolerantStorage

_FIRST_WINDOW, _LARGEST_WINDOW = 8 << 10, 4 << 20
_MOST_KEPT = 128 << 20  # of patches; a group that is forgotten is examined again if need be


class Groups:
    """Finds the groups from the last to the first: any one sound frame describes its own.

    Once `is_displaced`, bytes are missing or added, and no offset can be trusted.
    """

    def __init__(self, storage: Storage) -> None:
        self.is_displaced = False
        self._storage = storage
        self._found: list[Group] = []
        self._unsearched = storage.size  # the bytes before this

    def __iter__(self) -> Iterator[Group]:
        number = 0
        while number < len(self._found) or self.find_another():
            yield self._found[number]
            number += 1

    def at(self, offset: int) -> Group | None:
        group = next((group for group in self if group.start <= offset), None)
        return group if group and offset < group.stop else None

    def find_another(self, not_before: int = 0) -> bool:
        window = _FIRST_WINDOW
        while self._unsearched > not_before and not self.is_displaced:
            start = max(self._unsearched - window, 0)
            group = self._last_between(start, self._unsearched)
            self._unsearched = group.start if group else start
            if group:
                self._found.append(group)
                return True
            window = min(2 * window, _LARGEST_WINDOW)
        return False

    def _last_between(self, start: int, end: int) -> Group | None:
        data = self._storage.read_at(start, end - start + LARGEST_FRAME)
        place = end - start
        while (place := data.rfind(MARKER, 0, place + len(MARKER) - 1)) >= 0:
            if frame := parity.parse_frame(data[place : place + LARGEST_FRAME]):
                self.is_displaced = frame.group.offset_of(frame.number) != start + place
                overlaps = self._found and frame.group.stop > self._found[-1].start
                if self.is_displaced or not overlaps:
                    return None if self.is_displaced else frame.group
        return None


class MendedStorage(Storage, ForkAware):
    """Costs nothing until `mend` is called. Unreadable sectors read as zeros until then."""

    def __init__(self, storage: Storage, workers: Workers, report: Report) -> None:
        super().__init__(storage.name, storage.size)
        self.stored = TolerantStorage(storage)
        self.groups = Groups(self.stored)
        self.has_mended = False
        self.has_failed = False
        self._workers = workers
        self._report = report
        self._findings: dict[Group, Findings] = {}  # replaced, never changed: readers take no lock
        self._lock = threading.Lock()
        self.watch_forks()

    def in_child(self) -> None:
        self._lock = threading.Lock()

    def fetch(self, offset: int, size: int) -> bytes:
        data = self.stored.read_at(offset, size)
        near = [
            findings.patches
            for group, findings in self._findings.items()
            if group.start < offset + size and offset < group.stop and findings.patches
        ]
        if not near:
            return data
        mended = bytearray(data.ljust(size, b"\0"))
        for patches in near:
            first = bisect.bisect_right(patches, offset, key=operator.itemgetter(0))
            last = bisect.bisect_left(patches, offset + size, key=operator.itemgetter(0))
            for start, patch in patches[max(first - 1, 0) : last]:
                part = patch[max(offset - start, 0) : offset + size - start]
                at = max(start - offset, 0)
                mended[at : at + len(part)] = part
        return bytes(mended)

    def mend(self, offset: int) -> bool:
        """Examine the group that holds `offset`. False if that changes nothing."""
        with self._lock:
            group = self.groups.at(offset)
            if group is None:
                return False
            findings = self._findings.get(group) or self._examine(group)
        if findings.patches and self._report.is_new(f"mended {self.name}"):
            message = f"{self.name}: is damaged; reading it with the help of its parity"
            self._report.warn(message, "'bwtar repair' mends the file itself")
        return bool(findings.patches)

    def examine(self, group: Group) -> Findings:
        self._workers.fit(parity_check.memory_needed(group))
        return parity_check.examine(group, self.stored)

    def _examine(self, group: Group) -> Findings:
        findings = self.examine(group)
        kept = self._findings
        if sum(len(patch) for each in kept.values() for _, patch in each.patches) > _MOST_KEPT:
            kept = dict([*kept.items()][-1:])
        self._findings = {**kept, group: findings}
        if findings.patches:
            offset, patch = findings.patches[-1]
            self.size = max(self.size, offset + len(patch))
            self.has_mended = True
        self.has_failed |= not findings.is_whole and group.stop <= self.stored.size
        return findings
