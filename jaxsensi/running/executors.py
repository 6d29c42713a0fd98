"""Running tasks one after another or on an executor, so that no finished one is lost."""

import concurrent.futures
import math
import pickle
import threading
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax

from jaxsensi.base.warning import warn
from jaxsensi.running import workers

IN_FLIGHT = 4096  # tasks that an executor holds at once
JOBS_IN_FLIGHT = 256  # the same for a batch queue, all of whose jobs finish after an exception
POLL_SECONDS = 0.1


class Task(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    runs: Any  # the numbers of those that it makes
    points: Any  # and their points and keys
    finished: Callable[[Any], None]  # gets its result. No two tasks do so at once.


# It gets an exception, of a task or its `finished`, and the tasks that may have caused it. It adds notes, or raises.
Explain = Callable[[BaseException, list[Task]], None]


def in_turn(tasks: Iterable[Task], explain: Explain) -> None:
    for task in tasks:
        try:
            task.finished(task.function(*task.arguments))
        except Exception as error:
            explain(error, [task])
            raise


class Pool:
    """A user's executor. Results are handed over in the futures' callbacks, so none waits in memory."""

    def __init__(self, executor: Any) -> None:
        if hasattr(executor, "get_executor"):  # a `dask.distributed.Client`
            executor = executor.get_executor()
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, such as ThreadPoolExecutor(); got {executor!r}."
            )
        self.executor, self.changed = executor, threading.Condition()
        self.is_dask = type(executor).__module__.startswith("distributed")
        self.x64 = bool(jax.enable_x64.value)
        context = getattr(executor, "_mp_context", None)
        forks = context is not None and context.get_start_method() == "fork"
        self.forks_now = forks and not getattr(executor, "_processes", None)
        if forks and not self.forks_now:  # it is safe only if it forked before JAX had started, which nothing shows
            warn(workers.FORKED)
        # To cancel a run of Dask's or a batch job would discard it while it is under way. So those hold few runs.
        self.can_cancel, self.in_flight, self.counted = not self.is_dask, IN_FLIGHT, -math.inf
        self.pending: dict[Any, Task] = {}
        self.failures: list[tuple[Task, BaseException]] = []

    def run(self, tasks: Iterable[Task], explain: Explain) -> None:
        """After an exception no more tasks are started, and it is raised once those under way have finished."""
        try:
            for task in tasks:
                self._wait_until(lambda: len(self.pending) < self.in_flight or bool(self.failures))
                if self.failures:
                    break
                self._submit(task)
            self._wait_until(lambda: not self.pending or (self.can_cancel and bool(self.failures) and not self._lost()))
        finally:
            for future in self._waiting():
                future.cancel()
        self._wait_until(lambda: not self.pending)
        for task, error in self.failures[:1]:
            explain(error, self._lost() if is_death(error) else [task])
            raise error

    def _lost(self) -> list[Task]:
        """The tasks that were under way when a worker died. A pool starts them in order, one for each worker."""
        lost = sorted((task for task, error in self.failures if is_death(error)), key=lambda task: task.runs[0])
        return lost[: getattr(self.executor, "_max_workers", None)]

    def _submit(self, task: Task) -> None:
        function, options = task.function, {}
        if self.is_dask:  # it would merge calls that have equal arguments, and with them a noisy model's runs
            function, options = workers.for_dask(function, self.x64), {"pure": False}
        elif self.forks_now:
            function = partial(workers.without_jax, function)
        elif self.x64:
            function = partial(workers.in_x64, function)
        try:
            future = self.executor.submit(function, *task.arguments, **options)
        except concurrent.futures.BrokenExecutor as error:
            with self.changed:
                self.failures.append((task, error))
            return
        with self.changed:
            self.pending[future] = task
        if hasattr(future, "add_done_callback"):
            future.add_done_callback(self._done)
        else:  # a batch job, such as submitit's
            self.can_cancel, self.in_flight = False, JOBS_IN_FLIGHT

    def _done(self, future: Any) -> None:
        with self.changed, jax.enable_x64(self.x64):  # this may be any thread
            task = self.pending.pop(future)
            try:
                task.finished(pickle.loads(future.result()) if self.is_dask else future.result())
            except BaseException as error:  # a run that we have cancelled comes after the failure that caused it
                self.failures.append((task, error))
            self.changed.notify_all()

    def _waiting(self) -> list[Any]:
        with self.changed:
            return list(self.pending)

    def _wait_until(self, ready: Callable[[], bool]) -> None:
        """Meanwhile look for what sends no signal: workers that join Dask, and batch jobs that end."""
        while True:
            if self.is_dask and hasattr(self.executor, "_client") and time.monotonic() > self.counted + 1:
                self.in_flight, self.counted = 2 * sum(self.executor._client.nthreads().values()) + 2, time.monotonic()
            with self.changed:
                if self.changed.wait_for(ready, POLL_SECONDS):
                    return
            for future in self._waiting():
                if not hasattr(future, "add_done_callback") and future.done():
                    self._done(future)


def is_death(error: BaseException) -> bool:
    """Whether an error says that a worker died, which fails the runs of other workers or threads too."""
    return isinstance(error, concurrent.futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"
