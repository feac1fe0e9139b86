"""An archive behind an fsspec URL."""

import contextlib
import errno
import os
import tempfile
from collections.abc import Iterator, Mapping
from typing import IO, Any

from bwtar.errors import Error, FileError, UnsupportedError, UsageError
from bwtar.report import file_error
from bwtar.storage.local import ObjectStorage, Storage

CONNECT_SECONDS = 15
SILENCE_SECONDS = 60
_HTTP = ("http", "https")
_COPY_STEP = 1 << 20
_INSTALL_HINT = 'run: pip install "fsspec[http]" (or, in a checkout: pip install ".[fsspec]")'


def open_url(
    url: str, protocol: str | None = None, options: Mapping[str, Any] | None = None
) -> Storage:
    """Fetches exactly the ranges that are read, or all at once if the server serves no ranges.

    `protocol` is for a `url` that has none, and `options` go to its file system.
    """
    system, path = _file_system(url, protocol, dict(options or {}))
    try:
        file = system.open(path, "rb", cache_type="none")
        if _serves_ranges(file):
            return _RemoteStorage(file, url, system)
        file.close()
        file = system.open(path, "rb", block_size=0)  # which means a stream
    except Exception as error:
        failure = FileError(f"{url}: cannot open: {_reason(error)}")
        failure.errno = errno.ENOENT if _is_missing(error) else None
        raise failure from error
    with contextlib.closing(file):
        return _download(file, url)


def _file_system(url: str, protocol: str | None, options: dict[str, Any]) -> tuple[Any, str]:
    try:
        import fsspec
    except ImportError as error:
        raise UnsupportedError("reading from a URL needs fsspec", _INSTALL_HINT) from error
    scheme = protocol or url.partition("://")[0]
    try:
        if scheme in _HTTP:
            options["client_kwargs"] = _http_defaults() | options.get("client_kwargs", {})
            return fsspec.filesystem(scheme, **options), url
        system, path = fsspec.core.url_to_fs(url, protocol=protocol, **options)
    except ImportError as error:
        hint = _INSTALL_HINT if scheme in _HTTP else str(error)
        raise UnsupportedError(f"a package that {scheme}:// needs is missing", hint) from error
    except ValueError as error:
        raise UsageError(f"{url}: {error}") from error
    except Exception as error:
        raise FileError(f"{url}: cannot open: {_reason(error)}") from error
    return system, path


def _http_defaults() -> dict[str, Any]:
    """aiohttp would allow five minutes in all: too long to wait, and too short to download."""
    from aiohttp import ClientTimeout

    timeout = ClientTimeout(total=None, connect=CONNECT_SECONDS, sock_read=SILENCE_SECONDS)
    return {"timeout": timeout, "headers": {"Accept-Encoding": "identity"}}


def _serves_ranges(file: IO[bytes]) -> bool:
    """A server's headers may promise ranges or not, so only asking for one tells."""
    try:
        file.seek(1)
        file.read(1)
    except ValueError:
        return False
    return True


@contextlib.contextmanager
def _fetching(url: str) -> Iterator[None]:
    """Raises no `FileError`, which readers take for a bad sector that costs only its block."""
    try:
        yield
    except Error:
        raise
    except Exception as error:
        hint = "the transfer failed, which says nothing about the archive; try again"
        raise Error(f"{url}: cannot fetch: {_reason(error)}", hint) from error


class _RemoteStorage(ObjectStorage):
    def __init__(self, file: IO[bytes], url: str, system: object) -> None:
        super().__init__(file, url, owned=True)
        self._system = system  # some close their files when they are collected

    def fetch(self, offset: int, size: int) -> bytes:
        with _fetching(self.name):
            data = super().fetch(offset, size)
            if not 0 < len(data) <= size:
                raise OSError(f"asked for {size:,} bytes and got {len(data):,}")
        return data


def _download(file: IO[bytes], url: str) -> Storage:
    with contextlib.ExitStack() as undo:
        try:
            copy = undo.enter_context(tempfile.TemporaryFile())
            while True:
                with _fetching(url):
                    data = file.read(_COPY_STEP)
                if not data:
                    break
                copy.write(data)
            storage = ObjectStorage(copy, url, owned=True)
        except OSError as error:
            hint = "the server serves no ranges, so all of the archive must fit in TMPDIR"
            raise file_error("download", url, error, hint) from error
        undo.pop_all()
        return storage


def _first_cause(error: BaseException) -> BaseException:
    """fsspec calls every failure to reach an HTTP server "not found"."""
    return error.__cause__ or error if isinstance(error, FileNotFoundError) else error


def _is_missing(error: BaseException) -> bool:
    cause = _first_cause(error)
    return isinstance(cause, FileNotFoundError) or getattr(cause, "status", None) == 404


def _reason(error: BaseException) -> str:
    cause = _first_cause(error)
    if status := getattr(cause, "status", None):
        return f"the server answered {status} {getattr(cause, 'message', '')}".strip()
    if isinstance(cause, FileNotFoundError):
        return os.strerror(errno.ENOENT)
    if isinstance(cause, IsADirectoryError | PermissionError) and cause.strerror:
        return cause.strerror
    if isinstance(cause, TimeoutError):
        return "the server did not answer in time"
    if type(cause).__name__ == "ClientPayloadError":
        return "the connection broke off"
    if getattr(cause, "errno", None) == errno.ECONNREFUSED:
        return os.strerror(errno.ECONNREFUSED)
    return str(cause) or type(cause).__name__
