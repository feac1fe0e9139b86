"""The kernel cache gives right results in whatever state it is found."""

import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from bwtar.native import cache
from bwtar.native.buffers import Workspace
from driving import COMMAND, UNPRIVILEGED, bwtar, write_tree
from samples import prose

# Small kernels, so that each compilation is short.
PACK = ["c", "-", "f", "--codec", "store", "--filters", "x86"]


@pytest.fixture
def expected(here, monkeypatch):
    write_tree(here, {"f": prose(5000)})
    data = bwtar(*PACK).stdout
    monkeypatch.setenv("BWTAR_CACHE_DIR", str(here / "cache"))
    return data


def compiles(expected, **options):
    done = bwtar(*PACK, **options)
    assert done.stdout == expected
    return "compiling" in done.err


def images(here):
    return [path for path in (here / "cache").iterdir() if path.suffix != ".lock"]


def test_a_spoiled_image_is_compiled_again(expected, here):
    assert compiles(expected) and not compiles(expected)
    image = images(here)[0]
    sound = image.read_bytes()
    for spoiled in (b"", sound[:-9], sound[:99] + b"\xcc" + sound[100:]):
        image.write_bytes(spoiled)
        assert compiles(expected) and not compiles(expected)
    image.chmod(0o666)
    assert compiles(expected) and not compiles(expected)


def test_a_cache_that_cannot_be_used(expected, here, monkeypatch):
    (here / "cache").mkdir(0o500)
    assert compiles(expected, prefix=UNPRIVILEGED) and images(here) == []
    assert "BWTAR_CACHE_DIR" in bwtar("precompile", prefix=UNPRIVILEGED, status=2).err
    monkeypatch.setenv("BWTAR_CACHE_DIR", str(here / "f/cache"))
    assert compiles(expected)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a folder away")
def test_another_users_folder_is_not_trusted(expected, here):
    assert compiles(expected)
    os.chown("cache", 4321, 4321)
    assert compiles(expected)


def test_the_users_numba_settings_do_not_reach_the_compiler(expected, here, monkeypatch):
    (here / ".numba_config.yaml").write_text("disable_jit: 1\n")
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert compiles(expected)


def test_workers_share_the_compiling_of_kernels_that_all_need(monkeypatch):
    both_compiling, asked, image = threading.Barrier(2, timeout=60), [], cache._image

    def slow_image(name):
        asked.append(name)
        both_compiling.wait()
        return image(name)

    monkeypatch.setattr(cache, "_image", slow_image)
    kernels = [cache.Kernel("filters.delta.transpose"), cache.Kernel("filters.delta.predict")]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(cache.load_together, [kernels] * 2, [Workspace(), Workspace()]))
    assert sorted(asked) == ["filters.delta.predict", "filters.delta.transpose"]
    assert all(kernel.is_loaded for kernel in kernels)


def test_eight_first_runs_at_once(expected, here):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    processes = [subprocess.Popen([*COMMAND, *PACK], **pipes) for _ in range(8)]
    results = [process.communicate() for process in processes]
    assert {data for data, _ in results} == {expected}
    assert 1 <= sum(b"compiling" in messages for _, messages in results) <= len(images(here))
