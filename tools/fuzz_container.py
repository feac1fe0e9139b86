"""Fuzz targets for the container. Checksums and offsets are repaired, so damage gets inside."""

import atexit
import contextlib
import functools
import io
import os
import random
import shutil
import tempfile
from collections.abc import Callable

from bwtar.archive.frames.reader import FrameReader
from bwtar.archive.frames.scan import Frame, Scanner
from bwtar.archive.frames.writer import FrameWriter
from bwtar.archive.read.opened import Opened
from bwtar.archive.read.reader import Reader
from bwtar.archive.read.selection import Selection
from bwtar.archive.write.options import PackOptions
from bwtar.archive.write.writer import Writer
from bwtar.bitstream import varint
from bwtar.cli.main import run
from bwtar.cli.terminal import Terminal
from bwtar.errors import Error
from bwtar.format import frames, index, sheets
from bwtar.format.entry import FIFO, FOLDER, SYMLINK, Entry
from bwtar.fs.source import MemorySource, Source
from bwtar.operations import extract
from bwtar.parallel.workers import Workers
from bwtar.report import Report
from bwtar.storage.local import ObjectStorage
from bwtar.storage.output import ObjectOutput
from mutation import mutate

Case = Callable[[random.Random], None]
_COLUMNS = 24
_COMMANDS = (
    ["l"],
    ["l", "--tree"],
    ["l", "--json"],
    ["i"],
    ["diff", "-C"],
    ["x", "-C"],
    ["x", "--salvage", "-C"],
)


def _seed_frames() -> list[Frame]:
    """A small archive with every kind of row, in two blocks."""

    def file(name: bytes, data: bytes, inode: int | None = None) -> Source:
        return MemorySource(Entry(name, size=len(data), user=b"u"), data, inode=inode)

    sources = [
        Source(Entry(b"d", FOLDER, 0o755, xattrs=((b"user.a", b"1"), (b"user.b", b"")))),
        Source(Entry(b"d/link", SYMLINK, target=b"one", mtime_ns=-5)),
        Source(Entry(b"d/pipe", FIFO, uid=7)),
        *(file(b"d/one", b"same", 1), file(b"d/hard", b"same", 1), file(b"d/twin", b"same")),
        file(b"d/long", bytes(range(100))),
        MemorySource(Entry(b"d/sparse", size=99), b"ab", [(3, 1), (50, 1)]),
    ]
    out, options = io.BytesIO(), PackOptions("store", block_size=64)
    options.sheet_method = sheets.PLAIN
    Writer(FrameWriter(ObjectOutput(out)), options, Workers(1), Report()).finish(sources)
    out.seek(frames.HEADER_SIZE)
    events = Scanner(out.read, frames.HEADER_SIZE).frames(0, lambda size: None)
    return [event for event in events if isinstance(event, Frame)]


def _mutate_sheet(payload: bytes, rng: random.Random) -> bytes:
    sheet = sheets.Sheet(payload, _COLUMNS, "the seed")
    table = {key: sheet.raw(key) for key in range(_COLUMNS) if sheet.raw(key)}
    style = rng.randrange(10)
    if style == 0:
        return mutate(sheets.pack_sheet(table, rng.randrange(3)), rng)
    for _ in range(rng.choice([1, 1, 2])):
        key = rng.choice(list(table))
        if style < 3:  # any column, with a length that fits the rows
            rows = varint.Cursor(sheet.raw(0), "the seed").number()
            values = [0, 0, 1, rng.getrandbits(rng.choice([3, 12, 31, 64]))]
            table[rng.randrange(1, _COLUMNS)] = sheets.pack_numbers(rng.choices(values, k=rows))
        elif style < 8:
            table[key] = mutate(table[key], rng)[: len(table[key])].ljust(len(table[key]), b"\0")
        else:
            table[key] = mutate(table[key], rng)
    return sheets.pack_sheet(table, sheets.PLAIN)


def _rebuild(seed: list[Frame], target: int, rng: random.Random, header_too: bool) -> bytes:
    data, moved = frames.pack_header(), {}
    for number, (offset, header, payload) in enumerate(seed):
        if header.type == frames.ROOT:
            pages, blocks, links = index.parse_root(payload, offset)
            pages = [page._replace(**moved[page.offset]) for page in pages]
            blocks = [block._replace(**moved[block.offset]) for block in blocks]
            payload = index.pack_root(index.Root(pages, blocks, links), sheets.PLAIN)
        elif header.type == frames.TRAILER:
            root = moved[seed[number - 1].offset]
            payload = index.Trailer(root["offset"], root["frame_size"], len(data)).pack()
        if number == target and not header_too:
            is_sheet = header.type not in (frames.BLOCK, frames.TRAILER)
            payload = _mutate_sheet(payload, rng) if is_sheet else mutate(payload, rng)
        stored, mask, crc = frames.seal(payload)
        header = header._replace(mask=mask, length=len(stored), crc=crc)
        moved[offset] = {"offset": len(data), "frame_size": header.size}
        if number == target and header_too:
            field, bits = rng.choice([("type", 3), ("flags", 2), ("sequence", 64), ("length", 32)])
            header = header._replace(
                **{field: rng.getrandbits(rng.choice([2, bits, min(bits, 7)]))}
            )
        data += (header.pack() + stored) * (
            rng.choice([0, 1, 1, 2]) if number == target and header_too else 1
        )
    return mutate(data, rng) if header_too and rng.random() < 0.3 else data


def _read_every_way(data: bytes) -> None:
    """Raises the first thing that any reader objects to."""
    report, workers = Report(), Workers(1, memory=256 << 20)
    storage = ObjectStorage(io.BytesIO(data), "fuzzed")
    for salvage in (False, True):
        try:
            extract.test(Opened(FrameReader(storage, workers), Selection(), report, salvage))
            if not salvage:
                Reader(FrameReader(storage, workers)).find(b"d/one")
        except Error as error:
            report.fail(error)
    if report.first_failure:
        raise report.first_failure


def _run_command(data: bytes, words: list[str], folder: str) -> None:
    with open(f"{folder}/a", "wb") as file:
        file.write(data)
    terminal = Terminal()
    terminal.show = terminal.write = lambda *_: None  # type: ignore[method-assign]
    run(
        [*words, *[f"{folder}/out"] * (words[-1] == "-C"), f"{folder}/a", "--memory=256M"], terminal
    )
    assert sorted(os.listdir(folder)) in (["a"], ["a", "out"])
    with contextlib.suppress(OSError):
        shutil.rmtree(f"{folder}/out")


def _target(*types: int) -> Case:
    os.environ["BWTAR_DEBUG"] = "1"  # lets a foreign exception out of the command line
    seed, folder = _seed_frames(), tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    targets = [place for place, frame in enumerate(seed) if frame.header.type in types or not types]

    def case(rng: random.Random) -> None:
        data = _rebuild(seed, rng.choice(targets), rng, header_too=not types)
        if rng.random() < 0.1:
            _run_command(data, rng.choice(_COMMANDS), folder)
        _read_every_way(data)

    return case


TARGETS: dict[str, Callable[[], Case]] = {
    "frames": _target,
    "block-headers": functools.partial(_target, frames.BLOCK),
    "tables": functools.partial(_target, frames.TABLE),
    "index": functools.partial(_target, frames.PAGE, frames.ROOT, frames.TRAILER),
}
