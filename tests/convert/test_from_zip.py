import io
import os
import struct
import time
import zipfile
from pathlib import Path

import pytest

import bwtar as api
from driving import bwtar, read_tree, snapshot, write_tree
from samples import prose
from tarring import PLAIN, convert_and_extract, run

pytestmark = pytest.mark.usefixtures("here")


def test_unix_metadata_is_kept():
    tree = write_tree("tree", {"a/text": prose(9000), "é": b"", b"raw \xff": b"1"})
    os.symlink("text", tree / "a/link")
    os.chmod(tree / "a/text", 0o751)
    if os.geteuid() == 0:
        os.chown(tree / "a/text", 70_000, 80_000)
    for path in tree.rglob("*"):
        os.utime(path, (0, 1_600_000_001), follow_symlinks=False)
    run("zip", "-ry", "../in.zip", ".", cwd=tree)
    assert snapshot(convert_and_extract("in.zip")) == snapshot(tree)


def test_every_method_from_a_pipe():
    methods = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for method in methods:
            archive.writestr(str(method), prose(4000, method), method)
    found = read_tree(convert_and_extract("-", stdin=file.getvalue()))
    assert found == {str(method): prose(4000, method) for method in methods}


def test_names_and_times_from_windows():
    date = (2001, 2, 3, 4, 5, 6)
    old, new = zipfile.ZipInfo("dir\\caf#", date), zipfile.ZipInfo("new")
    ticks = 116_444_736_000_000_000 + 15
    new.extra = struct.pack("<HHIHH3Q", 0x000A, 32, 0, 1, 24, ticks, 0, 0)
    with zipfile.ZipFile("in.zip", "w") as archive:
        for info in (old, new):
            info.create_system = 0
            archive.writestr(info, b"")
    data = Path("in.zip").read_bytes().replace(b"caf#", "café".encode("cp437"))
    bwtar("convert", "-", "out.bwtar", *PLAIN, stdin=data)
    with api.open("out.bwtar") as archive:
        found = {each.name: (each.mode, each.mtime_ns) for each in archive}
    local = int(time.mktime((*date, 0, 0, -1))) * 10**9
    assert found == {"dir/café": (0o644, local), "new": (0o644, 1500)}


def test_encryption_is_refused():
    run("zip", "-P", "word", "in.zip", write_tree(".", {"file": b"data"}) / "file")
    assert "file is encrypted" in bwtar("convert", "in.zip", "out.bwtar", status=2).err
