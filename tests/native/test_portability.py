"""Kernels give the same bytes on any CPU, through either loader."""

import gc
import os

import pytest

from bwtar.codecs.registry import FILTERS, PIPELINES
from bwtar.native import building, loader
from bwtar.native.cache import Kernel, kernel_names
from coding import decode, encode
from driving import bwtar, read_tree, write_tree
from samples import mixed, prose

_AARCH64 = 183


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="compares two kinds of x86-64")
@pytest.mark.parametrize("codec", ["auto", *(each.name for each in PIPELINES[1:])])
def test_a_cpu_without_avx_writes_and_reads_the_same(here, codec):
    files = {"f": mixed(1_200_000 if codec == "auto" else 300_000)}
    write_tree(here, files)
    old_cpu = {**os.environ, "BWTAR_CPU": "x86-64"}
    words = ["--codec", codec, "--filters", "auto" if codec == "auto" else "none"]
    data = bwtar("c", "-", "f", *words).stdout
    assert bwtar("c", "-", "f", *words, env=old_cpu).stdout == data
    bwtar("x", "-", "-C", "out", stdin=data, env=old_cpu)
    assert read_tree("out") == files


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="compares two kinds of x86-64")
@pytest.mark.parametrize("name", [each.name for each in FILTERS])
def test_filters_without_avx(here, name):
    write_tree(here, {"f": mixed(300_000)})
    old_cpu = {**os.environ, "BWTAR_CPU": "x86-64"}
    words = ["c", "-", "f", "--codec", "store", "--filters", name, "--verify"]
    assert bwtar(*words, env=old_cpu).stdout == bwtar(*words).stdout


@pytest.mark.parametrize("name", kernel_names())
def test_every_kernel_compiles_for_aarch64(name):
    image = building.build(name, "generic", "aarch64-unknown-linux-gnu")
    assert int.from_bytes(image[1:][18:20], "little") == _AARCH64


def test_llvms_loader_stands_in(monkeypatch):
    def refuse(_):
        raise NotImplementedError

    payload = encode("wfc", prose(20_000))
    monkeypatch.setattr(loader, "_link", refuse)
    kernels = [each for each in gc.get_objects() if isinstance(each, Kernel)]
    for kernel in kernels:
        monkeypatch.setattr(kernel, "_function", None)
        monkeypatch.setattr(kernel, "_code", None, raising=False)
    assert encode("wfc", prose(20_000)) == payload
    assert decode("wfc", payload, 20_000) == prose(20_000)
    assert any(type(kernel._code).__name__ == "ExecutionEngine" for kernel in kernels)
