"""A call that has ended is never lost, and never served for other arguments."""

import dataclasses
import errno
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest
from hypothesis import stateful
from scipy import stats

import jnis
from jnis.functions import digest
from tests.checks import assert_right
from tests.rare.test_simulators import PAIR, Simulator, exactly, probability

X = np.arange(8.0)[:, None]


def run(f, x=X, args=(), width=(), **options):
    """The values at points, as an estimator's batch gets them."""
    simulator = jnis.from_numpy(f, **{"batched": False} | options).simulator
    return simulator.run(x, args, jax.ShapeDtypeStruct(width, float))


@dataclasses.dataclass
class Gain:
    value: float


@dataclasses.dataclass
class Offset:
    value: float


ARGS = [
    (), (4.0,), ({"gain": 4.0},), ({"offset": 4.0},), (Gain(4.0),), (Offset(4.0),), ([4.0],),
    (partial(pow, 2),), (partial(pow, 3),), (lambda a: a,), (lambda a: -a,), ("4.0",),
]  # fmt: skip
POINTS = st.lists(st.integers(0, 11), min_size=1, max_size=5, unique=True)


class Life(stateful.RuleBasedStateMachine):
    """Writers that fail in every way, against a record of the calls that have ended."""

    @stateful.initialize(width=st.sampled_from([(), (), (3,), (9000,)]))
    def begin(self, width):
        self.folder, self.width, self.ended = Path(tempfile.mkdtemp()), width, {}
        self.path, self.lock = self.folder / "runs.csv", threading.Lock()

    def teardown(self):
        if hasattr(self, "folder"):
            shutil.rmtree(self.folder)

    def call(self, points, number, trouble=lambda point: None, **options):
        def f(x, *args):
            assert (x[0], number) not in before
            trouble(x[0])
            self.ended[x[0], number] = x[0] + 100 * number
            return np.full(self.width, x[0] + 100 * number)

        before, x = set(self.ended), np.array(points, float)[:, None]
        found = run(f, x, ARGS[number], self.width, journal=self.path, **options)
        np.testing.assert_array_equal(
            found.reshape(len(x), -1)[:, -1], [self.ended[p, number] for p in points]
        )

    @stateful.rule(points=POINTS, number=st.integers(0, len(ARGS) - 1))
    def finish(self, points, number):
        self.call(points, number)

    @stateful.rule(points=POINTS, text=st.text(st.characters() | st.sampled_from('，＂"\r\n;')))
    def fail(self, points, text):
        def trouble(point):
            if point % 2:
                self.ended[point, 1] = np.nan
                raise ValueError(text)

        self.call([point + 20 for point in points], 1, trouble, on_error="nan")

    @stateful.rule(
        points=POINTS,
        error=st.sampled_from([KeyboardInterrupt, ArithmeticError, CancelledError]),
        workers=st.integers(0, 3),
    )
    def stop(self, points, error, workers):
        def trouble(point):
            if point == points[-1] and error is CancelledError and workers:
                pool.shutdown(wait=False, cancel_futures=True)
            elif point == points[-1]:
                raise error

        with ThreadPoolExecutor(workers or 1) as pool:
            try:
                self.call([*points, 12, 13, 14], 0, trouble, executor=pool if workers else None)
            except (error, RuntimeError) as caught:
                assert isinstance(caught, error) or "after shutdown" in str(caught)

    @stateful.rule(point=st.integers(40, 10**6), share=st.floats(0, 0.99))
    def kill(self, point, share):
        """While a row is being written, so that its call has not ended."""
        size = self.path.stat().st_size if self.path.exists() else 0
        if (point, 0) not in self.ended:
            self.call([point], 0)
            os.truncate(self.path, size + int(share * (self.path.stat().st_size - size - 3)))
            del self.ended[point, 0]

    @stateful.rule(points=POINTS)
    def write_at_once(self, points):
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(partial(self.call, points), (2, 3)))

    @stateful.invariant()
    def nothing_is_lost(self):
        for number in {number for _, number in self.ended}:
            self.call([p for p, own in self.ended if own == number], number, on_error="nan")


TestLife = Life.TestCase
TestLife.settings = hypothesis.settings(stateful_step_count=6, max_examples=12)


def test_all_kinds_of_argument_are_told_apart():
    assert len(set(map(digest.of_arguments, ARGS))) == len(ARGS)
    assert digest.of_arguments((Gain(4.0), {"a": 1, "b": 2})) == digest.of_arguments(
        (Gain(4.0), {"b": 2, "a": 1})
    )


def test_rows_of_version_1_go_to_the_first_arguments_that_ask(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text(
        "x0,y,args,error,jnis journal v1 d=1 shape=()\n"
        "0.5,0.1,aac570be4d3fcf55,,h3fe00000000000003fb999999999999a-125cf3c4\n"
    )
    for _ in range(2):
        for name, value in ("gain", 0.1), ("offset", 7):
            assert run(lambda x, _: 7, np.array([[0.5]]), ({name: 4.0},), journal=path) == value


@pytest.mark.parametrize("text", ["x0,my notes", "a,b\n" * 10**7], ids=["short", "large"])
def test_a_foreign_file_is_refused_and_untouched(tmp_path, text):
    (path := tmp_path / "notes.csv").write_text(text)
    with pytest.raises(ValueError, match="not one that jnis wrote"):
        run(np.sum, journal=path)
    assert path.read_text() == text


def test_the_folder_is_synced_and_a_failed_write_names_its_path(tmp_path):
    synced = []
    with patch("os.fsync", lambda handle: synced.append(os.fstat(handle).st_ino)):
        run(np.sum, journal=tmp_path / "j")
    assert set(synced) == {tmp_path.stat().st_ino, (tmp_path / "j").stat().st_ino}
    full = patch("os.fsync", side_effect=OSError(errno.ENOSPC, "No space left"))
    with full, pytest.raises(OSError, match=r"No space left.*more\.csv"):
        run(np.sum, journal=tmp_path / "more.csv")


def test_an_output_array_that_is_used_again():
    def f(x, out=np.zeros(1)):  # noqa: B008
        out[:] = x
        return out

    with ThreadPoolExecutor(1) as pool:
        np.testing.assert_array_equal(run(f, width=(1,), executor=pool), X)


def test_a_function_that_is_complex_at_some_points_is_refused():
    with pytest.raises(TypeError, match="complex at some points"):
        run(lambda x: np.emath.sqrt(x[0] - 2))


def test_a_batch_loses_only_its_bad_points():
    def f(x):
        return x[:, 0] if (x % 4).all() else 1 / 0

    found = run(f, batched=True, on_error="nan")
    np.testing.assert_array_equal(found, np.where(X % 4, X, np.nan)[:, 0])


def test_failures_that_are_not_the_points_own_are_run_again(tmp_path):
    class Unpickling:
        def submit(self, *_):
            (future := Future()).set_exception(AttributeError("Can't pickle local object"))
            return future

    def stopped(x):
        raise subprocess.CalledProcessError(-signal.SIGINT, "solver")

    options = {"on_error": "nan", "journal": tmp_path / "j"}
    with pytest.raises(AttributeError, match="pickle"):
        run(np.sum, executor=Unpickling(), **options)
    assert np.isnan(run(stopped, **options)).all()
    np.testing.assert_array_equal(run(np.sum, **options), X[:, 0])


def test_a_call_that_never_ends_fails_like_any_other():
    def f(x):
        return released.wait() if x[0] == 3 else time.sleep(0.05) or x[0]

    released = threading.Event()
    with ThreadPoolExecutor(2) as pool:
        try:
            found = run(f, executor=pool, timeout=0.3, on_error="nan")
            with pytest.raises(TimeoutError, match=r"after 0\.3 seconds"):
                run(f, executor=pool, timeout=0.3)
            with pytest.raises(RuntimeError, match="Every worker"):
                run(f, executor=pool, timeout=0.02)
        finally:
            released.set()
    np.testing.assert_array_equal(found, np.where(X == 3, np.nan, X)[:, 0])
    with pytest.raises(ValueError, match="needs an `executor`"):
        jnis.from_numpy(f, timeout=1)


def test_ctrl_c_stops_a_compiled_estimator():
    script = """
import os, signal, time, jnis
signal.signal(signal.SIGINT, signal.default_int_handler)
calls = []
def f(x):
    calls.append(x)
    if len(calls) == 10:
        os.kill(os.getpid(), signal.SIGINT)
    time.sleep(1e-3)
    return x[0]
try:
    g = jnis.from_numpy(f, batched=False)
    jnis.importance_sample(g, jnis.Normal(), jnis.Normal(), key=0, n=4096)
except KeyboardInterrupt:
    time.sleep(0.3)
    print(len(calls))
"""
    root = Path(__file__).parent.parent
    found = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert 10 <= int(found.stdout) < 20, found.stderr


@pytest.mark.slow
def test_a_crash_far_on_the_safe_side_does_no_harm():
    for key in range(3):
        far = Simulator(fails=lambda x: x[0] < -5.5).wrapped(on_error="nan")
        assert_right(probability(far, key=key, args=(3.5,)), exactly(3.5), 0.03)


@pytest.mark.parametrize("n", [96, 2000, 2**13])
@pytest.mark.slow
def test_no_call_lies_far_beyond_a_linear_boundary(n):
    def g(x):
        furthest.append(abs(x).max())
        return 3.12 - x[:, 0]

    furthest, wrapped = [], jnis.from_numpy(g, shape=())
    for key in range(4):
        assert_right(jnis.probability(wrapped, PAIR, key=key, n=n), stats.norm.sf(3.12), 0.02)
    assert max(furthest) < 9.5


def test_an_error_on_a_local_dask_cluster_loses_no_call(tmp_path):
    import distributed

    def f(x):
        time.sleep(0.3 * (x[0] > 0))
        (tmp_path / f"{x[0]}.ended").touch()
        return 1 / int(x[0])

    options = {
        "n_workers": 2,
        "threads_per_worker": 3,
        "processes": False,
        "dashboard_address": None,
    }
    with warnings.catch_warnings(action="ignore"), distributed.Client(**options) as client:
        executor = client.get_executor()
        with pytest.raises(ZeroDivisionError):
            run(f, executor=executor, journal=tmp_path / "j")
    assert len(list(tmp_path.glob("*.ended"))) == len(X)
    np.testing.assert_array_equal(run(lambda x: 0, X[1:], journal=tmp_path / "j"), 1 / X[1:, 0])
