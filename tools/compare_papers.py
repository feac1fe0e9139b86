"""Prints our sizes beside the papers', as a Markdown table. Every round trip is checked."""

import argparse
import os
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from bwtar.archive.write.options import PackOptions
from bwtar.operations.codec_benchmark import round_trips
from bwtar.parallel.workers import Workers
from fetch_corpora import CORPORA, read_manifest

CALGARY = "bib book1 book2 geo news obj1 obj2 paper1 paper2 pic progc progl progp trans"
MANY_BYTE_VALUES = 230


class Row(NamedTuple):
    codec: str
    data: str
    unit: str
    ours: float
    published: float
    source: str


def measure(corpora: Path, data: str, unit: str, reverse: bool = False, **options: str) -> float:
    """One block for each file, counting block payloads."""
    names = [f"calgary/{name}" for name in CALGARY.split()] if data == "Calgary" else [data]
    sizes = []
    for name in names:
        text = (corpora / name).read_bytes()
        reversing = {"filters": "reverse"} if reverse and len(set(text)) > MANY_BYTE_VALUES else {}
        settings = PackOptions(**{**options, **reversing}).settings_for(b"")
        sizes.append((round_trips([text], settings, Workers(1))[0], len(text)))
    if unit == "bytes":
        return sum(stored for stored, _ in sizes)
    return statistics.mean(8 * stored / raw for stored, raw in sizes)


def rows(corpora: Path) -> Iterator[Row]:
    for paper in read_manifest()["published"]:
        codec, unit, reverse = paper["codec"], paper["unit"], paper.get("reverse", False)
        for data, figure in paper["figures"].items():
            ours = measure(corpora, data, unit, reverse, codec=codec, filters="none")
            yield Row(codec, data.split("/")[-1], unit, ours, figure, paper["source"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = os.environ.get("BWTAR_CORPORA", CORPORA / "data")
    parser.add_argument("corpora", type=Path, nargs="?", default=default)
    corpora = parser.parse_args().corpora
    print("| pipeline | data | bwtar | paper | difference | source |")
    print("| --- | --- | ---: | ---: | ---: | --- |")
    for codec, data, unit, ours, published, source in rows(corpora):
        show = "{:,.0f} bytes".format if unit == "bytes" else "{:.3f} bpc".format
        figures = f"{show(ours)} | {show(published)} | {ours / published - 1:+.1%}"
        print(f"| `{codec}` | {data} | {figures} | {source} |", flush=True)
    for label, options in {
        "`rank`": {"codec": "rank", "filters": "none"},
        "default": {},
        "`--best`": {"level": "best"},
    }.items():
        print(
            f"| {label} | Calgary | {measure(corpora, 'Calgary', 'bpc', **options):.3f} bpc | | | |"
        )


if __name__ == "__main__":
    main()
