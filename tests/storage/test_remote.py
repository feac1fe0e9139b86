import contextlib
import sys

import pytest

from bwtar import Error, UnsupportedError
from bwtar.storage import remote
from driving import bwtar, read_tree
from serving import FILES, TABLE, archive_of, needed_for, serving, unserved_port

pytest.importorskip("fsspec")
pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture(scope="module")
def data():
    return archive_of(FILES)


def test_one_member_fetches_only_what_it_needs(data):
    with serving(data) as server:
        bwtar("x", server.url, "a.csv")
    assert read_tree(".") == {"a.csv": TABLE}
    assert sorted(server.fetched) == needed_for(data, b"a.csv")


def test_listing_and_testing(data):
    with serving(data) as server:
        assert bwtar("l", "--names", server.url).out.split() == sorted(FILES)
        assert sum(end - start for start, end in server.fetched) < len(data) // 10
        assert "OK" in bwtar("t", server.url).err


def test_a_server_without_ranges(data):
    with serving(data, ranges=False) as server:
        assert bwtar("x", "-O", server.url, "a.csv", "big").stdout == TABLE + FILES["big"]


@pytest.mark.parametrize("size", [0, 1, 2, 100_000])
@pytest.mark.parametrize(("ranges", "sizes"), [(True, True), (False, True), (False, False)])
def test_every_kind_of_server_gives_the_same_bytes(data, size, ranges, sizes):
    with serving(data[:size], ranges, sizes) as server:
        with contextlib.closing(remote.open_url(server.url)) as storage:
            assert storage.size == size
            assert storage.read_at(1, size) == data[1:size]
            assert storage.read_at(0, 5) == data[:size][:5]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"fault": "busy"}, "answered 503"),
        ({"fault": "cut"}, "broke off"),
        ({"fault": "cut", "ranges": False}, "broke off"),
    ],
)
def test_a_failed_transfer_is_not_damage(data, options, reason):
    with serving(data, **options) as server:
        messages = bwtar("x", server.url, "big", status=2).err
    assert reason in messages and "damaged" not in messages and "lost" not in messages
    assert read_tree(".") == {}


def test_a_silent_server(data, monkeypatch):
    monkeypatch.setattr(remote, "SILENCE_SECONDS", 0.5)
    with serving(data, fault="silent") as server, pytest.raises(Error, match="did not answer"):
        remote.open_url(server.url).read_at(0, 50_000)


def test_what_cannot_be_opened():
    with serving(b"") as server, pytest.raises(Error, match=r"cannot open: .* 404 Not Found"):
        remote.open_url(server.url + "-not")
    with unserved_port() as port:
        assert "Connection refused" in bwtar("l", f"http://127.0.0.1:{port}/x", status=2).err
    with pytest.raises(Error, match="not known: nonsense"):
        remote.open_url("nonsense://x")
    with pytest.raises(Error, match="No such file"):
        remote.open_url("memory://absent")


@pytest.mark.parametrize("package", ["fsspec", "aiohttp"])
def test_a_missing_extra_gives_the_install_command(package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with unserved_port() as port, pytest.raises(UnsupportedError) as caught:
        remote.open_url(f"http://127.0.0.1:{port}/x")
    assert 'pip install ".[fsspec]"' in caught.value.hint
