"""Packs and unpacks folders with bwtar and its peers, and writes a table and a chart.

    python tools/bench.py --scratch /dev/shm --chart docs/benchmark.svg NAME=FOLDER...

Whole processes are timed, on two cores. The tools take turns, each round trip is compared with the
input, and the figures are medians. Peers that are not installed are left out.
"""

import argparse
import importlib.util
import json
import shlex
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from timing import BWTAR, Timing, timed


class Tool(NamedTuple):
    """Shell commands, in which $IN is the folder's name, $A the archive and $OUT the target."""

    name: str
    needs: str
    pack: str
    unpack: str


class Result(NamedTuple):
    tool: str
    size: int
    pack: Timing
    unpack: Timing


def _filter(name: str, needs: str, pack: str, unpack: str) -> Tool:
    return Tool(name, needs, f'{_TAR} - "$IN" | {pack} >"$A"', f'{unpack} <"$A" | tar -x -C "$OUT"')


def _zstandard(level: int) -> Tool:
    script = "import sys, zstandard; zstandard.%s.copy_stream(sys.stdin.buffer, sys.stdout.buffer)"
    python = shlex.join([sys.executable, "-c", script])
    commands = python % f"ZstdCompressor({level}, threads=2)", python % "ZstdDecompressor()"
    return _filter(f"zstd -{level}", "zstandard", *commands)


def _seven_zip() -> Tool:
    """Newer versions restore symlinks through `..` only with a switch that older ones lack."""
    links = "" if subprocess.getstatusoutput("7z i -snld20")[0] else "-snld20"
    return Tool("7z", "7z", '7z a -mmt2 -snl -t7z "$A" "$IN"', f'7z x -mmt2 {links} -o"$OUT" "$A"')


_TAR = "tar --sort=name -cf"
_BWTAR = shlex.join(BWTAR)
TOOLS = [
    *(
        Tool(
            f"bwtar {flag}".strip(),
            "bwtar",
            f'{_BWTAR} c -j2 {flag} "$A" "$IN"',
            f'{_BWTAR} x -j2 "$A" -C "$OUT"',
        )
        for flag in ("--fast", "", "--best")
    ),
    *map(_zstandard, (3, 19)),
    _filter("gzip", "gzip", "gzip", "gzip -d"),
    _filter("xz", "xz", "xz -T2", "xz -d -T2"),
    _seven_zip(),
    _filter("lbzip2", "lbzip2", "lbzip2 -n2", "lbzip2 -d -n2"),
    _filter("bzip3", "bzip3", "bzip3 -e -j2", "bzip3 -d -j2"),
    # bsc reads and writes only files.
    Tool(
        "bsc",
        "bsc",
        f'{_TAR} "$A.tar" "$IN" && bsc e "$A.tar" "$A"',
        'bsc d "$A" "$A.tar" && tar -xf "$A.tar" -C "$OUT"',
    ),
    _filter(
        "kanzi -l 7",
        "kanzi",
        "kanzi -c -l 7 -j 2 -i stdin -o stdout",
        "kanzi -d -j 2 -i stdin -o stdout",
    ),
]


def round_trip(tool: Tool, folder: Path, scratch: Path | None) -> Result:
    with tempfile.TemporaryDirectory(dir=scratch) as place:
        archive, out = (
            Path(place, "archive.7z" if tool.name == "7z" else "archive"),
            Path(place, "out"),
        )
        out.mkdir()
        names = {"IN": folder.name, "A": str(archive), "OUT": str(out)}
        pack = timed(tool.pack, cwd=folder.parent, variables=names)
        Path(f"{archive}.tar").unlink(missing_ok=True)
        unpack = timed(tool.unpack, cwd=folder.parent, variables=names)
        subprocess.run(["diff", "-qr", "--no-dereference", folder, out / folder.name], check=True)
        return Result(tool.name, archive.stat().st_size, pack, unpack)


def measure(tools: list[Tool], folder: Path, rounds: int, scratch: Path | None) -> list[Result]:
    for tool in tools:
        if tool.needs == "bwtar":  # fills the kernel cache and the page cache
            round_trip(tool, folder, scratch)
    runs = [[round_trip(tool, folder, scratch) for tool in tools] for _ in range(rounds)]

    def median(timings: tuple[Timing, ...]) -> Timing:
        return Timing(*map(statistics.median, zip(*timings, strict=True)))

    columns = (list(zip(*results, strict=True)) for results in zip(*runs, strict=True))
    return [
        Result(names[0], sizes[0], median(packs), median(unpacks))
        for names, sizes, packs, unpacks in columns
    ]


def table(name: str, results: list[Result]) -> str:
    lines = [
        f"| {name} | bytes | pack s | unpack s | pack MB | unpack MB |",
        "| --- | ---: | ---: | ---: | ---: | ---: |",
    ]
    for tool, size, pack, unpack in results:
        times = f"{pack.seconds:.2f} | {unpack.seconds:.2f}"
        lines.append(
            f"| {tool} | {size:,} | {times} | {pack.megabytes:.0f} | {unpack.megabytes:.0f} |"
        )
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("inputs", nargs="+", metavar="[NAME=]FOLDER")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--tools", help="names from the table, with commas between")
    parser.add_argument(
        "--scratch", type=Path, help="where to write; tmpfs keeps the disk out of it"
    )
    parser.add_argument("--chart", type=Path, help="an .svg or .png file to draw")
    parser.add_argument("--json", type=Path, help="a file for the figures")
    arguments = parser.parse_args()
    tools = [
        tool
        for tool in TOOLS
        if (shutil.which(tool.needs) or importlib.util.find_spec(tool.needs))
        and (not arguments.tools or tool.name in arguments.tools.split(","))
    ]
    measured = {}
    for given in arguments.inputs:
        name, _, path = given.rpartition("=")
        folder = Path(path).resolve()
        results = measure(tools, folder, arguments.rounds, arguments.scratch)
        print(table(name or folder.name, results), flush=True)
        measured[name or folder.name] = [
            (tool, size, pack.seconds, unpack.seconds) for tool, size, pack, unpack in results
        ]
    if arguments.json:
        arguments.json.write_text(json.dumps(measured))
    if arguments.chart:
        from chart import draw

        draw(measured, arguments.chart)


if __name__ == "__main__":
    main()
