"""What an estimator and the host functions inside it tell each other."""

import contextlib
import contextvars
import dataclasses
import itertools
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jnis.core.compiling import in_any_trace
from jnis.core.types import (
    Tree,
)
from jnis.functions import interrupts


@dataclasses.dataclass(eq=False)
class HostUse:
    """What tracing a function showed of the host functions in it."""

    called: bool = False
    probed: bool = False  # whether one spends an evaluation to learn the shape of its output
    simulators: list[Any] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class HostCalls:
    """Of one call of an estimator."""

    somewhere: Callable[[], Array]  # a point of the domain
    use: HostUse = dataclasses.field(default_factory=HostUse)
    probes: int = 0  # calls that have been made only to learn the shape of an output
    primed: bool = False  # whether the run's first point shows that shape instead
    resumed: bool = False  # whether the estimator goes on from an earlier result
    eager: bool = False  # whether the estimator waits for its result, and so can raise
    overlapped: bool = False  # whether another estimator ran at the same time
    raised: list[tuple[object, BaseException]] = dataclasses.field(default_factory=list)
    tolerated: list[tuple[bytes, str]] = dataclasses.field(default_factory=list)  # point, error


_CURRENT: contextvars.ContextVar[HostCalls | None] = contextvars.ContextVar("jnis", default=None)
_ENDED: contextvars.ContextVar[HostCalls | None] = contextvars.ContextVar("jnis", default=None)
_WATCHERS: contextvars.ContextVar[tuple[HostUse, ...]] = contextvars.ContextVar("jnis", default=())
# Callbacks run on other threads, so they cannot look in the context.
_RUNNING: list[HostCalls] = []


# Exceptions on their way through XLA, which keeps only their text.
_IN_FLIGHT: dict[str, BaseException] = {}
_TICKETS = itertools.count()
_HOSTS: set[bool] = set()  # not empty once any host function has been traced
_STAGED: set[bool] = set()  # not empty once a host function has been traced into such a program


def current() -> HostCalls | None:
    """Of the estimator that this thread is in."""
    return _CURRENT.get()


def spent_on_probes() -> int:
    """Evaluations to set aside for learning the shape of a host function's output.

    A fresh run sets one aside even if the shape is known, so that a key gives the same points.
    """
    calls = _CURRENT.get()
    if calls is None or calls.primed:
        return 0
    return calls.probes if calls.resumed else int(calls.use.probed)


@contextlib.contextmanager
def watching_host() -> Iterator[HostUse]:
    """Record the host functions that are traced inside."""
    use = HostUse()
    token = _WATCHERS.set((*_WATCHERS.get(), use))
    try:
        yield use
    finally:
        _WATCHERS.reset(token)


def note_host_use(use: HostUse) -> None:
    """Tell the current estimator, and every function that is being traced."""
    calls = _CURRENT.get()
    _HOSTS.update([True] * use.called)
    if use.called and not (calls and calls.eager):
        _STAGED.add(True)
    for watcher in (*_WATCHERS.get(), *([calls.use] if calls else [])):
        watcher.called |= use.called
        watcher.probed |= use.probed
        watcher.simulators += [own for own in use.simulators if own not in watcher.simulators]


def awaited(results: Tree) -> Tree:
    """`results`, once they are ready. After Ctrl-C a program is waited for too, since its
    callbacks would otherwise go on calling a host function. They make no call meanwhile."""
    try:
        return jax.block_until_ready(results)
    except KeyboardInterrupt:
        if (calls := _CURRENT.get()) is not None and calls.eager and _HOSTS:
            jax.block_until_ready(results)
        raise


def pass_on_failure() -> None:
    """Raise what a host function of the current estimator has raised, if anything."""
    calls = _CURRENT.get()
    if calls is not None and calls.eager and calls.raised:
        raise calls.raised[0][1] from calls.raised[0][1].__cause__


@contextlib.contextmanager
def host_calls(somewhere: Callable[[], Array], primed: bool, resumed: bool) -> Iterator[None]:
    """Offer host functions a point to probe, and pass their exceptions on as they were raised."""
    calls = HostCalls(somewhere, primed=primed, resumed=resumed, eager=not in_any_trace())
    token = _CURRENT.set(calls)
    _RUNNING.append(calls)
    for running in list(_RUNNING):
        running.overlapped |= len(_RUNNING) > 1
    try:
        with interrupts.watched() if calls.eager else contextlib.nullcontext():
            yield
            pass_on_failure()
    except Exception as error:
        ticket = re.search(r"jnis call \d+", str(error))
        own = _IN_FLIGHT.pop(ticket[0], None) if ticket else None
        own = own or (calls.raised[0][1] if calls.raised else error)
        if own is error:
            raise
        raise own from own.__cause__
    finally:
        _CURRENT.reset(token)
        _RUNNING.remove(calls)
        _ENDED.set(calls if calls.tolerated else None)


def guarded(owner: object, run: Callable[[], Tree], blank: Callable[[], Tree]) -> Tree:
    """`run()` inside a callback, with its exception sent to the estimator that made the call.

    One that passes through XLA is printed again when Python exits. So if it can only be a single
    estimator's, that is told directly, and the callback gives NaN from then on.
    """
    running = list(_RUNNING)
    waiting = running[0] if len(running) == 1 and running[0].eager else None
    # A caller's own compiled program may be running on another thread, with no estimator about it.
    waiting = None if _STAGED and threading.active_count() > 1 else waiting
    if waiting and any(who is owner for who, _ in waiting.raised):
        return blank()
    try:
        return run()
    except BaseException as error:
        if waiting:
            waiting.raised.append((owner, error))
            return blank()
        ticket = f"jnis call {next(_TICKETS)}"
        _IN_FLIGHT[ticket] = error
        for old in list(_IN_FLIGHT)[:-64]:  # nobody collects those from a caller's own program
            _IN_FLIGHT.pop(old, None)
        raise RuntimeError(f"{error!r}, in {ticket}") from error


def tolerate(point: np.ndarray, error: str) -> None:
    """Note a failed call that counts as NaN, for the message of whichever estimator made it."""
    for calls in list(_RUNNING):
        calls.tolerated.append((point.astype(float).tobytes(), error))


def first_tolerated(point: Array) -> str:
    """The first failure that the estimator that has just ended saw. If other threads had failures
    too, it is the one at its own faulty `point`."""
    calls = _ENDED.get()
    if calls is None or not calls.tolerated:
        return ""
    own = (
        dict(calls.tolerated).get(np.asarray(point, float).tobytes()) if calls.overlapped else None
    )
    return own or calls.tolerated[0][1]
