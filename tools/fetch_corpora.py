"""Gets the files in corpora/manifest.toml, from their homes or a local folder, and checks them."""

import argparse
import hashlib
import io
import sys
import tomllib
import urllib.request
import zipfile
from pathlib import Path
from typing import Any

CORPORA = Path(__file__).parents[1] / "corpora"


def read_manifest(path: Path = CORPORA / "manifest.toml") -> dict[str, Any]:
    return tomllib.loads(path.read_text())


def download(name: str, sources: dict[str, str]) -> bytes:
    corpus, file = name.split("/")
    url = sources[corpus].format(name=file)
    with urllib.request.urlopen(url, timeout=60) as response:
        data: bytes = response.read()
    return zipfile.ZipFile(io.BytesIO(data)).read(file) if url.endswith(".zip") else data


def fetch(manifest: dict[str, Any], target: Path, origin: Path | None) -> list[str]:
    """Returns what went wrong. A file that is already right is left alone."""
    problems = []
    for name, (size, digest) in manifest["files"].items():

        def is_right(data: bytes, size: int = size, digest: str = digest) -> bool:
            return len(data) == size and hashlib.sha256(data).hexdigest() == digest

        path = target / name
        if path.is_file() and is_right(path.read_bytes()):
            continue
        try:
            data = (origin / name).read_bytes() if origin else download(name, manifest["sources"])
        except (OSError, KeyError, zipfile.BadZipFile) as error:
            problems.append(f"{name}: {error}")
            continue
        if not is_right(data):
            problems.append(f"{name}: the size or digest differs from the manifest's")
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    return problems


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", type=Path, nargs="?", default=CORPORA / "data")
    parser.add_argument("--from", dest="origin", type=Path, help="copy from this folder")
    arguments = parser.parse_args()
    if problems := fetch(read_manifest(), arguments.target, arguments.origin):
        sys.exit("\n".join(problems))
    print(f"Every file is right. Set BWTAR_CORPORA={arguments.target.resolve()}")


if __name__ == "__main__":
    main()
