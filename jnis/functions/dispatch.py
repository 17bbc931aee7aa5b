"""Spread calls over an executor, and lose none that ends."""

import collections
import queue
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

from jnis.functions import interrupts

WINDOW = 256  # the most calls that an executor holds at once
_POLL = 0.02  # seconds
_PATIENCE = 10  # timeouts for which a pool may have no worker free


class TimedOut(TimeoutError):
    """A call has not ended in time."""


class Dispatch:
    """The calls of one batch. `late` gets each that ends after it has been given up."""

    def __init__(
        self,
        executor: Executor,
        timeout: float | None,
        late: Callable[[int, Future[Any]], None] | None,
    ) -> None:
        self.executor, self.timeout, self.late = executor, timeout, late
        self.pending: dict[Future[Any], int] = {}
        self.started: dict[Future[Any], float] = {}
        self.ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self.progress = time.monotonic()
        # Dask's futures never say that they run, and cancelling one loses its work.
        self.reports = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)

    def _overdue(self, stuck: list[Future[Any]]) -> Future[Any] | None:
        """A call that has run for too long. Those that are `stuck` still hold their workers."""
        now, running = time.monotonic(), [own for own in self.pending if own.running()]
        self.reports |= bool(running)
        if self.timeout is None:
            return None
        if not self.reports:
            # Whichever is running has done so since the last call ended.
            return next(iter(self.pending)) if now - self.progress > self.timeout else None
        stuck[:] = [own for own in stuck if not own.done()]
        # A process pool counts a call as running while it is still in the queue.
        free = max(getattr(self.executor, "_max_workers", WINDOW + len(stuck)) - len(stuck), 0)
        if not running[:free] and now - self.progress > _PATIENCE * self.timeout:
            raise RuntimeError(
                "Every worker of the executor is held, as by a call that has timed out. Stop such "
                "a call in the function itself, as `subprocess.run(timeout=)` does."
            )
        starts = ((own, self.started.setdefault(own, now)) for own in running[:free])
        return next((own for own, start in starts if now - start > self.timeout), None)

    def _let_go(self, future: Future[Any]) -> None:
        number, late = self.pending.pop(future), self.late
        if late is not None:
            future.add_done_callback(lambda own: late(number, own))

    def _next(self) -> Future[Any] | None:
        interrupts.check()
        try:
            future = self.ended.get(timeout=_POLL)
        except queue.Empty:
            return None
        self.progress = time.monotonic()
        return future if future in self.pending else None

    def results(
        self, calls: list[tuple[Any, ...]], stuck: list[Future[Any]]
    ) -> Iterator[tuple[int, Any]]:
        """Each call's number and its result or `TimedOut`, as they end."""
        waiting = collections.deque(enumerate(calls))
        while waiting or self.pending:
            while waiting and len(self.pending) < WINDOW:
                number, call = waiting.popleft()
                self.pending[submitted := self.executor.submit(*call)] = number
                submitted.add_done_callback(self.ended.put)
            if (future := self._next()) is not None:
                result = future.result()
                yield self.pending.pop(future), result
            if self.pending and self.ended.empty() and (future := self._overdue(stuck)) is not None:
                number, self.progress = self.pending[future], time.monotonic()
                if not self.reports:
                    future.cancel()
                stuck.append(future)
                self._let_go(future)
                yield number, TimedOut(f"the call had not ended after {self.timeout:g} seconds")

    def abandon(self, wait: bool) -> None:
        """Cancel the calls that have not begun. If that cannot be told, they go on for the sake of
        `late`, and are waited for if `wait` holds."""
        self.reports |= any(own.running() for own in self.pending)
        try:
            while wait and self.late and not self.reports and self.pending:
                for future in [own for own in self.pending if own.done()]:
                    self._let_go(future)
                self._next()
                if self.timeout is not None and time.monotonic() - self.progress > self.timeout:
                    break
        finally:
            for future in list(self.pending):
                if self.reports or self.late is None:
                    future.cancel()
                self._let_go(future)
