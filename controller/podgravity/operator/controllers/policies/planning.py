"""The planner's process, which runs `jobs` one at a time."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Generic, NamedTuple, TypeVar

from podgravity.operator.controllers.policies.traffic import Source

Result = TypeVar("Result")

_GRACE = 2  # seconds that an abandoned job may still take, since a new process needs longer than that to start


class Task(NamedTuple, Generic[Result]):
    future: futures.Future[Result]
    abandoned: threading.Event

    def abandon(self) -> None:
        self.abandoned.set()
        self.future.cancel()


def _prepare() -> None:
    os.nice(10)  # the webhook comes first
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


class Planner:
    """Jobs wait in a thread's queue, since a process pool cannot give back one that it has taken."""

    def __init__(self, source: Source, on_done: Callable[[], None]) -> None:
        self.source, self._on_done = source, on_done
        self._queue, self._lock, self._stopped = futures.ThreadPoolExecutor(1), threading.RLock(), False
        self._pool: futures.ProcessPoolExecutor | None = None

    def submit(self, job: Callable[[], Result]) -> Task[Result]:
        abandoned = threading.Event()
        future = self._queue.submit(self._run, job, abandoned)
        future.add_done_callback(lambda _: self._on_done())
        return Task(future, abandoned)

    def stop(self) -> None:
        self._stopped = True
        self._queue.shutdown(wait=False, cancel_futures=True)
        self._kill()

    def _run(self, job: Callable[[], Result], abandoned: threading.Event) -> Result:
        running = self._start(job)
        while not futures.wait([running], _GRACE).done:
            if abandoned.is_set() or self._stopped:
                self._kill()
                raise futures.CancelledError
        return running.result()

    def _start(self, job: Callable[[], Result]) -> futures.Future[Result]:
        with self._lock:
            if self._stopped:
                raise futures.CancelledError
            self._pool = self._pool or futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare)
            try:
                return self._pool.submit(job)
            except futures.BrokenExecutor:  # it was killed, most likely for its memory
                self._kill()
                return self._start(job)

    def _kill(self) -> None:
        with self._lock:
            if self._pool:
                self._pool.shutdown(wait=False, cancel_futures=True)
                self._pool = None
                for child in multiprocessing.active_children():
                    child.kill()
