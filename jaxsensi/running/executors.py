"""Running tasks one after another or on an executor, so that no finished one is lost."""

import concurrent.futures
import math
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

IN_FLIGHT = 4096  # tasks that an executor holds at once


class Task(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    finished: Callable[[Any], None]  # gets its result. No two tasks do so at once.
    failed: Callable[[BaseException], None]  # gets its exception, or that of `finished`, to add a note or raise another


def as_executor(executor: Any) -> Any:
    """A `dask.distributed.Client` stands for its executor."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor()
    if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "submit", None))):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, such as ThreadPoolExecutor(); got {executor!r}."
        )
    return executor


def run_all(tasks: Iterable[Task], executor: Any) -> None:
    """Run the tasks. After an exception no more are started, and it is raised once those under way have finished."""
    if executor is not None:
        _Pool(executor).run(tasks)
        return
    for task in tasks:
        try:
            task.finished(task.function(*task.arguments))
        except Exception as error:
            task.failed(error)
            raise


class _Pool:
    """Results are handed over in the futures' callbacks, so none waits in memory while others are submitted."""

    def __init__(self, executor: Any) -> None:
        self.executor, self.changed = executor, threading.Condition()
        self.is_dask = type(executor).__module__.startswith("distributed")
        # Dask would merge calls that have equal arguments, and with them a noisy model's runs.
        self.options = {"pure": False} if self.is_dask else {}
        self.in_flight, self.counted = IN_FLIGHT, -math.inf
        self.pending: set[Any] = set()
        self.failures: list[tuple[Task, BaseException]] = []

    def run(self, tasks: Iterable[Task]) -> None:
        try:
            for task in tasks:
                self._count_workers()
                self._wait_until(lambda: len(self.pending) < self.in_flight or bool(self.failures))
                if self.failures:
                    break
                self._submit(task)
            self._wait_until(lambda: not self.pending or (bool(self.failures) and not self.is_dask))
        finally:
            with self.changed:
                waiting = list(self.pending)
            for future in waiting:
                future.cancel()
        self._wait_until(lambda: not self.pending)
        for task, error in self.failures[:1]:
            task.failed(error)
            raise error

    def _count_workers(self) -> None:
        """Dask would discard a cancelled run that is under way. So it holds few runs, and all of them may finish."""
        if self.is_dask and hasattr(self.executor, "_client") and time.monotonic() > self.counted + 1:
            self.in_flight, self.counted = 2 * sum(self.executor._client.nthreads().values()) + 2, time.monotonic()

    def _submit(self, task: Task) -> None:
        try:
            future = self.executor.submit(task.function, *task.arguments, **self.options)
        except concurrent.futures.BrokenExecutor as error:
            with self.changed:
                self.failures.append((task, error))
            return
        with self.changed:
            self.pending.add(future)
        future.add_done_callback(lambda future: self._done(task, future))

    def _done(self, task: Task, future: Any) -> None:
        with self.changed:
            try:
                task.finished(future.result())
            except BaseException as error:  # a run that we have cancelled comes after the failure that caused it
                self.failures.append((task, error))
            self.pending.discard(future)
            self.changed.notify_all()

    def _wait_until(self, ready: Callable[[], bool]) -> None:
        with self.changed:
            self.changed.wait_for(ready)
