"""A Dask cluster as the executor for block work.

Each block travels inside its task, so the scheduler can run it again when a worker dies.
"""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

from bwtar.errors import Error, UnsupportedError, UsageError

CONNECT_SECONDS = 10
FIRST_WORKER_SECONDS = 10
DESERTED_SECONDS = 30  # for a dead worker to be replaced
_POLL_SECONDS = 0.5
_CLOSE_SECONDS = 0.5
_INSTALL_HINT = 'run: pip install distributed (or, in a checkout: pip install ".[dask]")'
# Dask's advice against large tasks would have us scatter blocks, which die with their worker.
_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "1TB"}


@contextlib.contextmanager
def connect(address: str) -> Iterator[tuple[Executor, int]]:
    """The executor, and the number of threads that the cluster's workers have in all."""
    if not address:
        raise UsageError("--scheduler needs an address", "write it like tcp://HOST:8786")
    try:
        import dask.config
        from distributed import Client
    except ImportError as error:
        raise UnsupportedError("--scheduler needs Dask", _INSTALL_HINT) from error
    with dask.config.set(_SETTINGS), _quiet(), _connected(Client, address) as client:
        threads = _wait_for_threads(client, address)
        executor = client.get_executor(pure=False)
        watch = _Watch(client, executor)
        watch.start()
        try:
            yield executor, threads
        except Error as error:
            if watch.deserted:
                raise _no_workers(address, DESERTED_SECONDS) from error
            if client.status != "running":
                raise _lost(address) from error
            raise
        finally:
            watch.finished.set()


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks for what it recovers from, and for what it goes on to raise."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextlib.contextmanager
def _connected(client_class: Any, address: str) -> Iterator[Any]:
    try:
        client = client_class(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        hint = "give the address that 'dask scheduler' prints, like tcp://HOST:8786"
        raise Error(f"{address}: cannot reach the Dask scheduler: {error}", hint) from error
    try:
        yield client
    finally:
        with contextlib.suppress(Exception):  # the work is done, or has failed for a better reason
            client.close(timeout=_CLOSE_SECONDS)


def _wait_for_threads(client: Any, address: str) -> int:
    deadline = time.monotonic() + FIRST_WORKER_SECONDS
    try:
        while not (threads := sum(client.nthreads().values())) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
    except Exception as error:
        raise _lost(address) from error
    if not threads:
        raise _no_workers(address, FIRST_WORKER_SECONDS)
    return int(threads)


def _no_workers(address: str, seconds: float) -> Error:
    message = f"{address}: the Dask cluster has had no workers for {seconds} seconds"
    return Error(message, f"start some with 'dask worker {address}'")


def _lost(address: str) -> Error:
    return Error(f"{address}: lost the connection to the Dask scheduler")


class _Watch(threading.Thread):
    """Cancels the work once the cluster has long had no workers: Dask would wait for ever."""

    def __init__(self, client: Any, executor: Executor) -> None:
        super().__init__(daemon=True)
        self.finished = threading.Event()
        self.deserted = False
        self._client = client
        self._executor = executor

    def run(self) -> None:
        last_seen = time.monotonic()
        while not self.deserted and not self.finished.wait(_POLL_SECONDS):
            with contextlib.suppress(Exception):  # on losing the scheduler, Dask cancels by itself
                if self._client.nthreads():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > DESERTED_SECONDS:
                    self.deserted = True
                    self._executor.shutdown(wait=False)
