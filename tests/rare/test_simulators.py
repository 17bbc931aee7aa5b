"""Expensive simulators: the surrogate, the journal, and calls that fail."""

import csv
import io
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jnis
from benchmarks.events_published import BROKEN, PUBLISHED
from tests.automatic.test_compiled import assert_agree
from tests.checks import assert_right, some_slow

PAIR = jnis.Normal([0, 0])
probability = partial(jnis.probability, distribution=PAIR, key=0, n=96)


def parabola(x, distance=3.0):
    return distance - x[..., 0] + 0.1 * x[..., 1] ** 2


def exactly(distance=3.0, of=stats.norm.sf):
    t, weights = np.polynomial.hermite_e.hermegauss(60)
    return weights @ of(distance + 0.1 * t * t) / weights.sum()


class Simulator:
    """It keeps its calls, and raises at one of them or wherever `fails`."""

    def __init__(self, crash_at=None, fails=lambda x: False, error=FloatingPointError):
        self.points, self.crash_at, self.fails, self.error = [], crash_at, fails, error

    def __call__(self, x, *args):
        if len(self.points) == self.crash_at or self.fails(x):
            raise self.error("the mesh is tangled")
        self.points.append(tuple(x))
        return parabola(x, *args)

    def wrapped(self, **options):
        return jnis.from_numpy(self, batched=False, **options)


@pytest.mark.parametrize("name", ["rp28-2", "rp35-2"])
@pytest.mark.slow
def test_several_failure_regions_from_200_calls(name):
    problem = (PUBLISHED | BROKEN)[name]
    estimate = problem.estimator()(key=0, n=200)
    assert_right(estimate, problem.exact, 0.03)
    assert estimate.n_evals == estimate.history.n_evals.sum() <= 200


@pytest.mark.slow
def test_a_margin_that_no_model_follows_is_right_or_flagged():
    problem = BROKEN["rastrigin-2"]
    with warnings.catch_warnings(action="ignore", category=jnis.EstimateWarning):
        estimate = problem.estimator()(key=0, n=200)
    assert estimate.stderr > 0.1 * problem.exact
    assert (
        "cannot follow" in estimate.message
        or abs(estimate.value - problem.exact) < 4 * estimate.stderr
    )


FLAT = [lambda g: 1.0 * (g > 0), np.ceil, np.sign, lambda g: g.clip(0)]


@pytest.mark.parametrize("form", FLAT)
@pytest.mark.slow
def test_a_margin_that_is_flat_beside_its_boundary_is_flagged(form):
    g = jnis.from_numpy(lambda x: form(parabola(x, 2.0)))
    with pytest.warns(jnis.EstimateWarning, match="flat near its boundary"):
        probability(g)


def test_a_margin_that_is_printed_with_two_decimals():
    estimate = probability(jnis.from_numpy(lambda x: parabola(x).round(2)))
    assert_right(estimate, exactly(2.995), 0.02)


def test_the_models_proposal_and_design_point():
    estimate = probability(parabola)
    np.testing.assert_allclose(estimate.design_point, [3, 0], atol=0.02)
    np.testing.assert_allclose(estimate.importance_factors, [1, 0], atol=1e-3)
    assert_right(probability(parabola, proposal=estimate.proposal, n=2**13), exactly(), 0.03)


@pytest.mark.slow
def test_jit_gradients_and_float32():
    def run(distance):
        return probability(parabola, args=(distance,)).replace(proposal=None)

    assert_agree(run(3.0), jax.jit(run)(3.0))
    slope = -exactly(of=stats.norm.pdf)
    assert jax.grad(lambda distance: run(distance).value)(3.0) == pytest.approx(slope, 0.05)
    simulator = Simulator()
    g = simulator.wrapped()
    moved = jax.grad(lambda m: probability(g, distribution=jnis.Normal(m)).value)(jnp.zeros(2))
    assert moved[0] == pytest.approx(-slope, 0.05) and len(simulator.points) <= 96
    with jax.enable_x64(False):
        assert_right(probability(parabola, distribution=jnis.Normal([0, 0])), exactly(), 0.03)


STOPS = [
    (error, workers) for error in (FloatingPointError, KeyboardInterrupt) for workers in (0, 2)
]


@pytest.mark.parametrize("stop", some_slow(STOPS, *STOPS[1:3]))
def test_a_run_resumes_from_its_journal(tmp_path, stop):
    error, workers = stop
    first, second, third = Simulator(41, error=error), Simulator(), Simulator()
    with ThreadPoolExecutor(2) as pool, pytest.raises(error, match="tangled"):
        probability(first.wrapped(journal=tmp_path / "j", executor=pool if workers else None))
    resumed = probability(second.wrapped(journal=tmp_path / "j"))
    whole = probability(third.wrapped())
    assert (resumed.value, resumed.stderr) == (whole.value, whole.stderr)
    assert len(first.points) >= 41 and sorted(first.points + second.points) == sorted(third.points)


def journalled(path, simulator=None, dim=2, args=(), **options):
    simulator, inputs = simulator or Simulator(), jnis.Normal(np.zeros(dim))
    g = simulator.wrapped(journal=path, **options)
    estimate = jnis.importance_sample(g, inputs, inputs, key=0, n=65, args=args)
    return estimate.value, len(simulator.points)


def as_a_spreadsheet_saves(text, encoding, delimiter):
    def shown(cell):
        try:
            return f"{float(cell):.5G}".replace(".", "," if delimiter == ";" else ".")
        except ValueError:
            return cell

    header, *rows = csv.reader(io.StringIO(text))
    saved = io.StringIO()
    writer = csv.writer(saved, delimiter=delimiter)
    writer.writerows([["Run of Monday"], [], [*header, "note"]])
    writer.writerows([*map(shown, row), "é"] for row in sorted(rows))
    return saved.getvalue().rstrip().encode(encoding)


@pytest.mark.parametrize("form", [("utf-8-sig", ","), ("cp1252", ";"), ("utf-16", "\t")])
@pytest.mark.slow
def test_a_journal_that_a_spreadsheet_has_saved(tmp_path, form):
    path = tmp_path / "runs.csv"
    value, calls = journalled(path)
    path.write_bytes(as_a_spreadsheet_saves("".join(path.read_text().splitlines(True)[:31]), *form))
    assert journalled(path) == (value, calls - 30)
    assert journalled(path) == (value, 0)


def test_the_format_has_every_digit_and_version_1_opens(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text(
        "x0,y,args,error,jnis journal v1 d=1 shape=()\n"
        "0.5,0.1,,,h3fe00000000000003fb999999999999a-125cf3c4\n"
    )
    g = jnis.from_numpy(lambda x: x[0] / 3, batched=False, journal=path, shape=())
    np.testing.assert_array_equal(jax.vmap(g)(jnp.array([[0.5], [1.0]])), [0.1, 1 / 3])
    assert path.read_text().splitlines()[2].startswith(f"1.0,{1 / 3},,,h3ff0")


@pytest.mark.parametrize("lost", [2, 30, 70, 100])
def test_a_last_line_cut_short_is_dropped(tmp_path, lost):
    path = tmp_path / "runs.csv"
    value, whole = journalled(path)[0], path.read_bytes()
    path.write_bytes(whole[:-lost])
    assert journalled(path) == (value, 1) and path.read_bytes() == whole


def test_other_arguments_are_run_anew(tmp_path):
    first, second = (journalled(tmp_path / "j", args=(a,), shape=()) for a in (3.0, 4.0))
    assert second[0] == pytest.approx(first[0] + 1) and second[1] == first[1]


@pytest.mark.parametrize(
    ("change", "options", "match"),
    [
        (str, {"dim": 3}, "dimension 2, but these have 3"),
        (str, {"shape": (2,)}, r"shape \(\), but these have \(2,\)"),
        (lambda text: text.replace("v2", "v3"), {}, "newer jnis"),
        (lambda text: "a,b\n1,2\n", {}, "not one that jnis wrote"),
        (lambda text: text.replace(",h", ",h0", 1), {}, "damaged last cell in row 2"),
        (lambda text: text.replace("\n-", "\n-5", 1), {}, "x0 = -5.* in row 2"),
    ],
)
def test_another_journal_is_refused_and_left_untouched(tmp_path, change, options, match):
    path = tmp_path / "runs.csv"
    journalled(path)
    path.write_text(text := change(path.read_text()))
    with pytest.raises(ValueError, match=match):
        journalled(path, **options)
    assert path.read_text() == text


@pytest.mark.parametrize("n", some_slow([96, 2000], 2000))
def test_failed_calls_void_the_result_only_where_they_have_mass(tmp_path, n):
    far = Simulator(fails=lambda x: x[0] < -6.5).wrapped(on_error="nan")
    estimate = probability(far, n=n)
    assert_right(estimate, exactly(), 0.03)
    assert ("tangled" in estimate.message) == bool(estimate.faults.number)

    for _ in range(2):  # the second time from the journal
        deep = Simulator(fails=lambda x: x[0] > 3.5)
        with pytest.warns(jnis.EstimateWarning, match="counts as safe.*Error: the mesh is tangled"):
            void = probability(deep.wrapped(on_error="nan", journal=tmp_path / "j"), n=n)
    assert np.isnan(void.value) and void.faults.number > 0 and not deep.points
    low, high = void._bounds
    assert 0.6 * exactly() < low < 0.99 * high and 0.9 < high / exactly() < 3


@pytest.mark.parametrize("n", [200, 2**13])
@pytest.mark.slow
def test_nan_from_a_margin_where_there_is_no_mass(n):
    estimate = jnis.probability(
        lambda x: jnp.sqrt(x[0]) - 70**0.5, jnis.Normal(100, 10), key=0, n=n
    )
    assert_right(estimate, stats.norm.sf(3), 0.01)


def test_an_exception_reaches_only_its_own_thread():
    def shared(x, crashes):
        time.sleep(0.002)
        if crashes:
            raise FloatingPointError("mine")
        return x[:, 0] ** 2

    g, normal, done = jnis.from_numpy(shared, shape=()), jnis.Normal(), threading.Event()
    run = partial(jnis.importance_sample, g, normal, normal, key=0, n=2**10)

    def sound():
        while not done.is_set():
            assert_right(run(args=(0,)), 1, 0.03)

    run(args=(0,))
    errors = []
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(sound)
        try:
            for _ in range(10):
                with pytest.raises(FloatingPointError) as error:
                    run(args=(1,))
                errors.append(error)
        finally:
            done.set()
        other.result()
    assert len({id(error.value) for error in errors}) == 10


def test_a_gradient_makes_no_more_calls_than_n():
    simulator = Simulator()
    g = simulator.wrapped()

    def mean(shift):
        return jnis.expectation(g, jnis.Normal(shift), key=0, n=2000, method="product").value

    np.testing.assert_allclose(jax.grad(mean)(jnp.zeros(2)), [-1, 0], atol=0.1)
    assert len(simulator.points) <= 2000


@pytest.mark.slow
def test_a_local_dask_cluster(tmp_path):
    import distributed

    options = {"n_workers": 2, "processes": False, "dashboard_address": None}
    with warnings.catch_warnings(action="ignore"), distributed.Client(**options) as client:
        pool = client.get_executor()
        g = jnis.from_numpy(parabola, batched=False, executor=pool, journal=tmp_path / "j")
        estimate = probability(g)
    assert_right(estimate, exactly(), 0.03)
    assert (tmp_path / "j").read_text().count("\n") == estimate.n_evals + 1
