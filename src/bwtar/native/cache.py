"""Compiles each kernel on first use and keeps it on disk, so a warm run needs no numba or LLVM."""

import contextlib
import ctypes
import fcntl
import functools
import importlib.machinery
import os
import re
import stat
import threading
from collections.abc import Callable, Iterable, Iterator

import xxhash

from bwtar.native import loader
from bwtar.native.buffers import Argument, Workspace, address_of

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
_DIGEST_SIZE = 16

# Called with the kernel's name before each compilation.
compile_listeners: list[Callable[[str], None]] = []


class Kernel:
    """`Kernel("module.function")` calls that `@kernel` in `bwtar.kernels`, without the GIL."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._function: Callable[..., int] | None = None
        self._lock = threading.RLock()

    def __call__(self, *args: Argument) -> int:
        """Only spans have slack after their end. `bytes` must not be written to."""
        function = self._function or self.load()
        return function(*map(address_of, args))

    def load(self) -> Callable[..., int]:
        with self._lock:
            if self._function is None:
                image = _image(self.name)
                entry, self._code = loader.load(image[1:])
                prototype = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * image[0])
                self._function = prototype(entry)
            return self._function

    def load_unless_busy(self) -> None:
        """`load`, but leave it to another thread that is at it already."""
        if self._lock.acquire(blocking=False):
            try:
                self.load()
            finally:
                self._lock.release()

    @property
    def is_loaded(self) -> bool:
        return self._function is not None


def load_together(kernels: Iterable[Kernel], work: Workspace) -> None:
    """Share the compiling of kernels that will all be needed between workers and idle cores."""
    work.parallel([each.load_unless_busy for each in kernels if not each.is_loaded])


def kernel_names() -> list[str]:
    top = f"{_PACKAGE}/kernels"
    paths = (f"{folder}/{name}" for folder, _, names in os.walk(top) for name in names)
    modules = sorted(
        path[len(top) + 1 : -3].replace("/", ".") for path in paths if path[-3:] == ".py"
    )
    return [
        f"{module}.{function}"
        for module in modules
        for function in re.findall(r"^@kernel\ndef (\w+)", _source(f"kernels.{module}"), re.M)
    ]


def cache_folder() -> str:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.environ.get("BWTAR_CACHE_DIR") or os.path.join(base, "bwtar")


def usable_folder() -> str | None:
    """The cache folder, if it exists or can be made, and is the user's own."""
    folder = cache_folder()
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        return folder if os.stat(folder).st_uid == os.geteuid() else None
    except OSError:
        return None


def _image(name: str) -> bytes:
    folder = usable_folder()
    if folder is None:
        return _compile(name)
    key = _key(name)
    path = f"{folder}/{name}-{key.hex()}"
    if image := _read(path, key):
        return image
    with _locked(f"{folder}/{name}.lock"):
        if image := _read(path, key):
            return image
        image = _compile(name)
        _write(path, xxhash.xxh3_128_digest(key + image) + image)
        return image


def _compile(name: str) -> bytes:
    from bwtar.native.building import build

    for listener in compile_listeners:
        listener(name)
    return build(name, os.environ.get("BWTAR_CPU", ""))


def _read(path: str, key: bytes) -> bytes | None:
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            status = os.fstat(file.fileno())
            if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
                return None
            digest, image = file.read(_DIGEST_SIZE), file.read()
    except OSError:
        return None
    return image if image and digest == xxhash.xxh3_128_digest(key + image) else None


def _write(path: str, data: bytes) -> None:
    temporary = f"{path}.{os.urandom(6).hex()}"
    try:
        with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(data)
        os.replace(temporary, path)
    except OSError:  # a read-only or full cache costs only time
        with contextlib.suppress(OSError):
            os.unlink(temporary)


@contextlib.contextmanager
def _locked(path: str) -> Iterator[None]:
    """Keeps simultaneous first runs from all compiling. Nothing else depends on it."""
    with contextlib.ExitStack() as cleanup:
        with contextlib.suppress(OSError):
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            cleanup.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _key(name: str) -> bytes:
    """Covers the kernel's module, all of bwtar that it imports, the toolchain and the CPU."""
    modules = ["native.compiler", "native.building", "kernels." + name.rsplit(".", 1)[0]]
    for module in modules:
        modules += [each for each in _imports(module) if each not in modules]
    return xxhash.xxh3_128_digest("\0".join([name, _platform(), *map(_source, modules)]).encode())


@functools.cache
def _source(module: str) -> str:
    try:
        with open(f"{_PACKAGE}/{module.replace('.', '/')}.py", encoding="utf-8") as file:
            return file.read()
    except FileNotFoundError:  # a name imported from a module, or a package
        return ""


@functools.cache
def _imports(module: str) -> list[str]:
    found = []
    for package, names in re.findall(r"\nfrom bwtar\.(\S+) import (\([^)]*|.*)", _source(module)):
        is_package = os.path.isdir(f"{_PACKAGE}/{package.replace('.', '/')}")
        members = re.findall(r"\w+", names) if is_package else []
        found += [package, *(f"{package}.{member}" for member in members)]
    return list(dict.fromkeys(found))


@functools.cache
def _platform() -> str:
    parts = [os.uname().sysname, os.uname().machine, os.environ.get("BWTAR_CPU") or _cpu()]
    for package in ("numba", "llvmlite"):
        spec = importlib.machinery.PathFinder.find_spec(package)
        if spec and spec.origin:
            with open(f"{os.path.dirname(spec.origin)}/_version.py", encoding="utf-8") as file:
                parts.append(file.read())
    return "\0".join(parts)


def _cpu() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="latin-1") as lines:
        model = ""
        for line in lines:
            if line.startswith(("cpu family", "model")):
                model += line
            elif line.startswith(("flags", "Features")):
                return model + line
    from bwtar.native import jit

    return jit.host_name() + jit.host_features()
