"""The reader through which every frame passes."""

from collections.abc import Iterator

from bwtar.archive.frames.last_commit import Commit, find_commit
from bwtar.archive.frames.protection import Keys, Protection
from bwtar.archive.frames.scan import Damage, Frame, Scanner
from bwtar.errors import CorruptError, NotAnArchiveError
from bwtar.format import frames
from bwtar.parallel.workers import Workers
from bwtar.report import Report
from bwtar.storage.local import Pipe, Storage
from bwtar.storage.scratch import Scratch


class FrameReader:
    """Gives checked payloads: by their place, to several threads at once, or all in order.

    A pipe can only be scanned, and only once, unless it has been spooled.
    """

    def __init__(
        self,
        source: Storage | Pipe,
        workers: Workers,
        report: Report | None = None,
        keys: Keys | None = None,
    ) -> None:
        self.source = source
        self.workers = workers
        self._commit: Commit | None = None
        self._start: bytes | None = None

    @property
    def storage(self) -> Storage:
        assert isinstance(self.source, Storage)
        return self.source

    @property
    def is_encrypted(self) -> bool:
        return False

    @property
    def protection(self) -> Protection:
        """What gives a new archive this one's keys and parity."""
        return Protection()

    def scratch(self, folder: str | bytes | None = None) -> Scratch:
        """A temporary file for members' data, sealed if the archive is."""
        return Scratch(self.is_encrypted, folder)

    def spool(self) -> None:
        """Copy a pipe to a temporary file, which then takes its place."""
        if isinstance(self.source, Pipe):
            self.source = self.source.spool()

    def _sniff(self) -> bytes:
        if self._start is None:
            source, size = self.source, frames.SNIFF_SIZE
            self._start = source.peek(size) if isinstance(source, Pipe) else source.read_at(0, size)
        return self._start

    @property
    def features(self) -> int:
        """The header's feature bits. Raises if the header is not sound."""
        return frames.check_header(self._sniff())

    def last_commit(self) -> Commit:
        if self._commit is None:
            frames.check_header(self._sniff())
            self._commit = find_commit(self.storage)
        return self._commit

    def read(self, frame_type: int, offset: int, size: int) -> bytes:
        """The payload of the frame that has this place."""
        self.workers.admit(size)
        return frames.parse_frame(self.storage.read_at(offset, size), frame_type, offset)

    def scan(self, salvage: bool = False, lenient: bool = False) -> Iterator[Frame | Damage]:
        """Every frame in order, going on after damage. What is no archive is refused at once.

        `salvage` does without the header, and `lenient` does so if a frame follows it closely.
        """
        start, scanner = self._sniff(), Scanner(self.source.stream())
        try:
            frames.check_header(start)
        except (CorruptError, NotAnArchiveError):
            if not (salvage or (lenient and frames.MARKER in start)) or not scanner.find_frame():
                raise
            return self._scan_without_header(scanner)
        scanner.take(frames.HEADER_SIZE)
        return scanner.frames(0, self.workers.admit)

    def _scan_without_header(self, scanner: Scanner) -> Iterator[Frame | Damage]:
        yield Damage("the header is damaged or missing")
        yield from scanner.frames(None, self.workers.admit)

    def damage_between(self, start: int, end: int) -> Iterator[Damage]:
        """Check the frames that lie between two offsets."""
        scanner = Scanner(self.storage.stream(start, end), start)
        events = scanner.frames(None, self.workers.admit, excerpt=True)
        return (event for event in events if isinstance(event, Damage))
