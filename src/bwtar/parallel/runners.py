"""Where jobs run: on local threads, or on an executor."""

import collections
import os
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from bwtar.errors import Error
from bwtar.native.buffers import Span, Workspace
from bwtar.native.threads import start_thread
from bwtar.records import Record

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future


class Job(Record):
    """`function(*args, workspace)`. On an executor, spans and views travel as bytes."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    memory: int  # for a worker, with its share of the blocks that wait before and after it
    least: int | None = None  # what it takes by itself, with none waiting, if that is less


class Task:
    """A job that has been drawn, and in time its outcome."""

    def __init__(self, job: Job, fitting: int) -> None:
        """`fitting` of its like fit in memory at once. If none does, it is tried with the least."""
        self.job: Job | None = job  # until it is done
        self.width = max(fitting, 1)
        self.is_tight = not fitting
        self.value: Any = None
        self.failure: BaseException | None = None

    def result(self) -> Any:
        if self.failure:
            raise self.failure
        return self.value


class _Runner:
    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.unfinished = 0
        self.process = os.getpid()

    def _finish(self, task: Task, outcome: Callable[[], Any]) -> None:
        try:
            task.value = outcome()
        except BaseException as failure:
            task.failure = failure
        with self.changed:
            task.job = None
            self.unfinished -= 1
            self.changed.notify_all()


class ThreadRunner(_Runner):
    """With as many threads as the system grants. With none, jobs run as they are started."""

    def __init__(self, cores: int) -> None:
        super().__init__()
        self._idle_cores = threading.Semaphore(cores)
        self._queue: collections.deque[Task] = collections.deque()
        self._threads = self._width = 0

    def start(self, task: Task, width: int) -> None:
        with self.changed:
            self._width = width
            self.changed.notify_all()
            while self._threads > width:  # the surplus threads' memory must go first
                self.changed.wait()
            self.unfinished += 1
            if self._threads < min(width, self.unfinished) and start_thread(self._serve):
                self._threads += 1
            if self._threads:
                self._queue.append(task)
                self.changed.notify_all()
                return
        self._run(task, Workspace(is_frugal=task.is_tight))
        if task.failure and not isinstance(task.failure, Exception):
            raise task.failure  # an interrupt does not wait its turn

    def stop(self) -> None:
        with self.changed:
            self._width = 0
            self._queue.clear()
            self.changed.notify_all()

    def _serve(self) -> None:
        """A workspace keeps the size of its largest job, so it goes when more jobs are to fit."""
        work, width = Workspace(self._idle_cores), 0
        while True:
            with self.changed:
                while not self._queue and self._threads <= self._width:
                    if 0 < width < self._width:
                        work, width = Workspace(self._idle_cores), 0
                    self.changed.wait()
                if self._threads > self._width:
                    del work
                    self._threads -= 1
                    self.changed.notify_all()
                    return
                task = self._queue.popleft()
            if 0 < width < task.width or task.is_tight:
                work = Workspace(self._idle_cores)
            width = task.width
            self._run(task, Workspace(is_frugal=True) if task.is_tight else work)
            del task

    def _run(self, task: Task, work: Workspace) -> None:
        def outcome() -> Any:
            assert task.job
            return task.job.function(*task.job.args, work)

        with self._idle_cores, work.scope():
            self._finish(task, outcome)


class ExecutorRunner(_Runner):
    def __init__(self, executor: "Executor") -> None:
        super().__init__()
        self._executor = executor
        self._futures: set[Future[Any]] = set()

    def start(self, task: Task, width: int) -> None:
        job = task.job
        assert job
        args = [bytes(arg) if isinstance(arg, Span | memoryview) else arg for arg in job.args]
        future = _explaining(lambda: self._executor.submit(run_alone, job.function, *args))
        with self.changed:
            self.unfinished += 1
            self._futures.add(future)

        def collect(future: "Future[Any]") -> None:
            with self.changed:
                self._futures.discard(future)
            self._finish(task, lambda: _explaining(future.result))

        future.add_done_callback(collect)

    def stop(self) -> None:
        with self.changed:
            futures = list(self._futures)
        for future in futures:
            future.cancel()


def _explaining(call: Callable[[], Any]) -> Any:
    try:
        return call()
    except (Error, MemoryError):
        raise
    except Exception as error:
        hint = "every worker needs the same bwtar version, and memory for a block"
        raise Error(f"the executor failed: {type(error).__name__}: {error}", hint) from error


def run_alone(function: Callable[..., Any], *args: Any) -> Any:
    """A job as another process runs it."""
    result = function(*args, Workspace())
    return bytes(result) if isinstance(result, memoryview) else result
