import pytest

from bwtar.archive.read.selection import Selection
from bwtar.fs.globs import Globs

PATHS = ["g/a1", "g/7z", "g/s*r", "g/star", "g/]", "top/x", "g/top"]


@pytest.mark.parametrize(
    ("pattern", "matched"),
    [
        ("g/[^a-z]*", "g/7z g/]"),
        ("g/[!a-z]*", "g/7z g/]"),
        ("[[:digit:]]*", "g/7z"),
        ("g/[]7]*", "g/7z g/]"),
        (r"s\*r", "g/s*r"),
        ("s*r", "g/s*r g/star"),
        ("top/", "top/x g/top"),
        ("./top", "top/x"),
        ("g/[", ""),
    ],
)
def test_patterns_mean_what_they_do_to_tar(pattern, matched):
    globs = Globs([pattern.encode()])
    assert [path for path in PATHS if globs.match(path.encode())] == matched.split()


@pytest.mark.parametrize(("name", "selects"), [(b"./", True), (b"typo/..", False), (b"", False)])
def test_only_the_root_selects_everything(name, selects):
    assert Selection([name]).match(b"any") == selects


def test_a_pattern_also_stands_for_the_name_that_would_be_stored():
    for pattern in b"/a/b*", b"../a/b*", b"./a//b*", b"/a/./b*/":
        globs = Globs([pattern])
        assert globs.match(b"a/bc/d") and not globs.match(b"x/a/bc")
    assert Globs([b"a//b"]).match(b"x/a/b") and not Globs([b"/"]).match(b"a")
