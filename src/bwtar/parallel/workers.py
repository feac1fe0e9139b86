"""Runs block jobs on threads or an executor, and gives their results back in order."""

import collections
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from bwtar.errors import Error, LimitError, UsageError
from bwtar.native.buffers import Span, Workspace
from bwtar.native.threads import run_shared
from bwtar.parallel import limits

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

_BASE_MEMORY = 40 << 20  # the interpreter, its modules and the kernels
_MOST_PENDING = 32  # of the steps that need no worker
_Tag = TypeVar("_Tag")
_Result = TypeVar("_Result")


class Job(NamedTuple):
    """`function(*args, workspace)`. On an executor, spans and views travel as bytes."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    memory: int  # for a worker, with its share of the blocks that wait before and after it


class Workers:
    """The cores, memory and executor that block work may use."""

    def __init__(
        self, jobs: int | None = None, memory: int | None = None, executor: "Executor | None" = None
    ) -> None:
        if jobs is not None and jobs < 1:
            raise UsageError("the number of jobs must be 1 or more")
        self.jobs = jobs or limits.available_cores()
        self.memory = limits.available_memory() if memory is None else memory
        self.executor = executor

    def fit(self, memory: int) -> int:
        """How many jobs that each need `memory` can run at once. Raises if none can."""
        count = (self.memory - _BASE_MEMORY) // max(memory, 1)
        if count < 1:
            needed, budget = -(-(memory + _BASE_MEMORY) >> 20), self.memory >> 20
            raise LimitError(
                f"a block needs {needed:,} MiB of memory, and the budget is {budget:,} MiB",
                "raise --memory or, when packing, lower --block-size",
            )
        return min(self.jobs, count)

    def admit(self, size: int) -> None:
        """Refuse to read or expand `size` bytes if they are past the budget."""
        self.fit(2 * size)

    def each(self, tasks: Sequence[Callable[[], _Result]]) -> list[_Result]:
        """The results of short tasks, run here and on local threads, even while `map` runs.

        None is still running when this returns or raises.
        """
        return run_shared(tasks, threading.Semaphore(self.jobs - 1))

    def map(
        self, steps: Iterable[tuple[_Tag, Job | None]], ahead: int = 1
    ) -> Generator[tuple[_Tag, Any], None, None]:
        """Each step's tag with its job's result, or None if it has no job.

        Steps are drawn only a little before they can run, so memory stays flat. Each worker may be
        `ahead` finished results ahead of the caller. An error in drawing a step comes in its turn.
        """
        runner = _ExecutorRunner(self.executor) if self.executor else _ThreadRunner(self.jobs)
        pending: collections.deque[tuple[_Tag, _Task | None]] = collections.deque()
        source, width, held = iter(steps), self.jobs, 0
        drawing, failure = True, None
        try:
            while drawing or pending:
                with runner.changed:
                    room = held <= width * (1 + ahead) and len(pending) - held < _MOST_PENDING
                    draw = drawing and room and runner.unfinished <= width
                    if not draw and pending[0][1] and not pending[0][1].done:
                        runner.changed.wait()
                        continue
                if not draw:
                    tag, task = pending.popleft()
                    held -= task is not None
                    yield tag, task.result() if task else None
                    continue
                try:
                    tag, job = next(source)
                    width = min(width, self.fit(job.memory)) if job else width
                except StopIteration:
                    drawing = False
                except Error as error:
                    drawing, failure = False, error
                else:
                    pending.append((tag, runner.start(job, width) if job else None))
                    held += job is not None
                    del job
            if failure:
                raise failure
        finally:
            runner.stop()


class _Task:
    def __init__(self) -> None:
        self.done = False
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

    def _finish(self, task: _Task, outcome: Callable[[], Any]) -> None:
        try:
            task.value = outcome()
        except BaseException as failure:
            task.failure = failure
        with self.changed:
            task.done = True
            self.unfinished -= 1
            self.changed.notify_all()


class _ThreadRunner(_Runner):
    """Daemon threads, so that an interrupt never waits for a kernel."""

    def __init__(self, cores: int) -> None:
        super().__init__()
        self._idle_cores = threading.Semaphore(cores)
        self._queue: collections.deque[tuple[_Task, Job]] = collections.deque()
        self._threads = self._width = 0

    def start(self, job: Job, width: int) -> _Task:
        task = _Task()
        with self.changed:
            self._width = width
            self.changed.notify_all()
            while self._threads > width:  # the surplus threads' memory must go first
                self.changed.wait()
            self._queue.append((task, job))
            self.unfinished += 1
            if self._threads < min(width, self.unfinished):
                self._threads += 1
                threading.Thread(target=self._serve, daemon=True).start()
            self.changed.notify_all()
        return task

    def stop(self) -> None:
        with self.changed:
            self._width = 0
            self._queue.clear()
            self.changed.notify_all()

    def _serve(self) -> None:
        work = Workspace(self._idle_cores)
        while self._run_next(work):
            pass

    def _run_next(self, work: Workspace) -> bool:
        with self.changed:
            self.changed.wait_for(lambda: self._queue or self._threads > self._width)
            if self._threads > self._width:
                self._threads -= 1
                self.changed.notify_all()
                return False
            task, job = self._queue.popleft()
        with self._idle_cores, work.scope():
            self._finish(task, lambda: job.function(*job.args, work))
        return True


class _ExecutorRunner(_Runner):
    def __init__(self, executor: "Executor") -> None:
        super().__init__()
        self._executor = executor
        self._futures: set[Future[Any]] = set()

    def start(self, job: Job, width: int) -> _Task:
        task = _Task()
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
        return task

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
