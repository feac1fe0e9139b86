"""What a failed transfer means, and whether to try it again.

A library's exception may hold the whole URL, so none is kept as a cause.
"""

import contextlib
import errno
import os
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from bwtar.errors import Error, FileError, MissingFileError
from bwtar.storage.urls import without_secrets

PAUSES = (0.25, 0.5, 1.0, 2.0)  # in seconds, before each new try
PASSING_STATUSES = (408, 425, 429, 500, 502, 503, 504)
_LONGEST_PAUSE = 30
_MISSING_STATUSES = (404, 410)
_BROKEN_OFF = ("ClientPayloadError", "ServerDisconnectedError")
_PASSING_NUMBERS = (errno.ECONNRESET, errno.ECONNABORTED, errno.ECONNREFUSED, errno.EPIPE)
_Result = TypeVar("_Result")


def changed(name: str) -> Error:
    return Error(f"{name}: changed while it was being read", "try again, to read the new one")


def pause_before(retry: int, answer: object) -> float:
    """A server's answer may ask for more."""
    asked = (getattr(answer, "headers", None) or {}).get("Retry-After", "")
    return max(PAUSES[retry], min(int(asked), _LONGEST_PAUSE) if asked.isdecimal() else 0)


def patiently(attempt: Callable[[], _Result]) -> _Result:
    """A server that has been silent gets only one more chance, as each takes so long."""
    for retry in range(len(PAUSES)):
        try:
            return attempt()
        except Exception as error:
            cause = _first_cause(error)
            if not (retry == 0 if isinstance(cause, TimeoutError) else _is_passing(cause)):
                raise
            time.sleep(pause_before(retry, cause))
    return attempt()


@contextlib.contextmanager
def explaining(action: str, name: str) -> Iterator[None]:
    """For what comes before the first byte: raises `FileError`."""
    try:
        yield
    except Error:
        raise
    except Exception as error:
        message, is_missing = f"{name}: cannot {action}: {_reason(error)}", _is_missing(error)
        failure = MissingFileError(message) if is_missing else FileError(message)
        failure.errno = errno.ENOENT if is_missing else None
        raise failure from None


@contextlib.contextmanager
def fetching(name: str) -> Iterator[None]:
    """Raises no `FileError`, which readers take for a bad sector that costs only its block."""
    try:
        yield
    except Error:
        raise
    except Exception as error:
        if _is_missing(error) or type(error).__name__ == "FileExpired":  # as s3fs calls it
            raise changed(name) from None
        hint = "the transfer failed, which says nothing about the archive; try again"
        raise Error(f"{name}: cannot fetch: {_reason(error)}", hint) from None


def _first_cause(error: BaseException) -> BaseException:
    """fsspec calls every failure to reach an HTTP server "not found"."""
    cause = error.__cause__ if isinstance(error, FileNotFoundError) else None
    is_from_http = isinstance(cause, OSError | TimeoutError) or "aiohttp" in type(cause).__module__
    return cause if cause and is_from_http else error


def _is_missing(error: BaseException) -> bool:
    cause = _first_cause(error)
    return isinstance(cause, FileNotFoundError) or getattr(cause, "status", 0) in _MISSING_STATUSES


def _is_passing(cause: BaseException) -> bool:
    return not isinstance(cause, Error) and (
        isinstance(cause, ConnectionError)
        or type(cause).__name__ in _BROKEN_OFF
        or getattr(cause, "status", 0) in PASSING_STATUSES
        or getattr(cause, "errno", 0) in _PASSING_NUMBERS
    )


def _reason(error: BaseException) -> str:
    cause = _first_cause(error)
    if type(cause).__name__ == "TooManyRedirects":
        return "too many redirects"
    if status := getattr(cause, "status", None):
        return without_secrets(f"the server answered {status} {getattr(cause, 'message', '')}")
    if isinstance(cause, FileNotFoundError):
        return os.strerror(errno.ENOENT)
    if isinstance(cause, IsADirectoryError | PermissionError) and cause.strerror:
        return cause.strerror
    if isinstance(cause, TimeoutError):
        return "the server did not answer in time"
    if type(cause).__name__ in _BROKEN_OFF:
        return "the connection broke off"
    if getattr(cause, "errno", None) == errno.ECONNREFUSED:
        return os.strerror(errno.ECONNREFUSED)
    return without_secrets(str(cause)) or type(cause).__name__
