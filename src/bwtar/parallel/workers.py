"""Runs block jobs within the process's limits, and gives their results back in order."""

import collections
import os
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from bwtar.errors import Error, LimitError, UsageError
from bwtar.native.threads import STACK_SIZE, run_shared
from bwtar.parallel import limits
from bwtar.parallel.runners import ExecutorRunner, Job, Task, ThreadRunner

if TYPE_CHECKING:
    from concurrent.futures import Executor

__all__ = ["Job", "Workers"]

_BASE_MEMORY = 40 << 20  # the interpreter, its modules and the kernels
_MOST_PENDING = 32  # of the steps that need no worker
_BASE_DESCRIPTORS, _DESCRIPTORS_PER_TASK = 12, 4
_Tag = TypeVar("_Tag")
_Result = TypeVar("_Result")


class Workers:
    """The cores, memory and executor that block work may use."""

    def __init__(
        self, jobs: int | None = None, memory: int | None = None, executor: "Executor | None" = None
    ) -> None:
        if jobs is not None and jobs < 1:
            raise UsageError("the number of jobs must be 1 or more")
        self.jobs = jobs or limits.available_cores()
        # One job may take up to the ceiling. Several must keep within `memory`, which may be less.
        self.memory = self._ceiling = limits.available_memory() if memory is None else memory
        if memory is None and (unthrottled := limits.unthrottled_memory()) is not None:
            self.memory = min(self.memory, unthrottled)
        self._is_address_space_short = False
        if (room := limits.free_address_space()) is not None and room < self.memory:
            limits.share_one_heap()
            self.memory, self._is_address_space_short = room, True
        self._executor, self._process = executor, os.getpid()

    @property
    def executor(self) -> "Executor | None":
        """A forked child has none of the threads that drive its parent's."""
        return self._executor if os.getpid() == self._process else None

    def fit(self, memory: int, least: int | None = None) -> int:
        """How many jobs with these needs (see `Job`) can run at once. Raises if none can."""
        return max(self._fit_with_ease(memory, least), 1)

    def _fit_with_ease(self, memory: int, least: int | None) -> int:
        alone = _BASE_MEMORY + (memory if least is None else min(memory, least))
        if alone > self._ceiling:
            needed, budget = -(-alone >> 20), self._ceiling >> 20
            raise LimitError(
                f"a block needs {needed:,} MiB of memory, and the budget is {budget:,} MiB",
                "raise --memory or, when packing, lower --block-size",
            )
        if self._is_address_space_short:  # what is mapped counts, touched or not
            memory += memory // 4 + STACK_SIZE
        return max(min(self.jobs, (self.memory - _BASE_MEMORY) // max(memory, 1)), 0)

    def admit(self, size: int) -> None:
        """Refuse to read or expand `size` bytes if they are past the budget."""
        self.fit(2 * size)

    def each(self, tasks: Sequence[Callable[[], _Result]]) -> list[_Result]:
        """The results of short tasks, run here and on local threads, even while `map` runs.

        None is still running when this returns or raises.
        """
        width = (limits.most_open_files() - _BASE_DESCRIPTORS) // _DESCRIPTORS_PER_TASK
        width = min(width, self.fit(0) if self._is_address_space_short else self.jobs)
        return run_shared(tasks, threading.Semaphore(max(width - 1, 0)))

    def map(
        self, steps: Iterable[tuple[_Tag, Job | None]], ahead: int = 1
    ) -> Generator[tuple[_Tag, Any], None, None]:
        """Each step's tag with its job's result, or None if it has no job.

        Steps are drawn only a little before they can run, so memory stays flat. Each worker may be
        `ahead` finished results ahead of the caller. An error in drawing a step comes in its turn.
        A demanding job lowers the number of workers until its result has been taken.
        """
        runner = ExecutorRunner(self.executor) if self.executor else ThreadRunner(self.jobs)
        pending: collections.deque[tuple[_Tag, Task | None]] = collections.deque()
        held: collections.deque[Task] = collections.deque()
        source, drawing, failure = iter(steps), True, None
        try:
            while drawing or pending:
                if runner.process != os.getpid():
                    runner = self._resume(held)
                width = self._width(held)
                with runner.changed:
                    room = len(held) <= width * (1 + ahead) and not (held and held[-1].is_tight)
                    room = room and len(pending) - len(held) < _MOST_PENDING
                    draw = drawing and room and runner.unfinished <= width
                    if not draw and pending[0][1] and pending[0][1].job:
                        runner.changed.wait()
                        continue
                if not draw:
                    tag, task = pending.popleft()
                    yield tag, held.popleft().result() if task else None
                    continue
                try:
                    tag, job = next(source)
                    task = Task(job, self._fit_with_ease(job.memory, job.least)) if job else None
                except StopIteration:
                    drawing = False
                except Error as error:
                    drawing, failure = False, error
                else:
                    del job
                    pending.append((tag, task))
                    if task:
                        held.append(task)
                        runner.start(task, min(width, task.width))
            if failure:
                raise failure
        finally:
            if runner.process == os.getpid():
                runner.stop()

    def _width(self, tasks: Iterable[Task]) -> int:
        return min((task.width for task in tasks), default=self.jobs)

    def _resume(self, tasks: Sequence[Task]) -> ThreadRunner:
        """In a forked child, start afresh what the parent's threads had not finished."""
        runner = ThreadRunner(self.jobs)
        for task in tasks:
            if task.job:
                runner.start(task, self._width(tasks))
        return runner
