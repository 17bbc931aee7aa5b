import json
import re
import zipfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jnis
from tests.checks import assert_right

INF = np.inf
DATA = Path(__file__).parent / "data"


def arrays_in(path):
    with np.load(path) as archive:
        return dict(archive)


def test_version_1_still_opens():
    """A mixture of many types in format 1, and what it gave when it was written."""
    proposal, expected = (
        jnis.load(DATA / "proposal_v1.npz"),
        arrays_in(DATA / "proposal_v1_values.npz"),
    )
    np.testing.assert_allclose(proposal.log_prob(expected["x"]), expected["log_prob"], rtol=1e-7)


def test_bad_files_get_a_clear_error(tmp_path):
    path = tmp_path / "q.npz"
    jnis.save(path, jnis.Normal(np.arange(99)))
    whole = path.read_bytes()
    for damaged in (b"", b"text", whole[: len(whole) // 2], whole[:90] + b"????" + whole[94:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            jnis.load(path)
    np.savez(path, other=np.ones(3))
    with pytest.raises(ValueError, match="not written by"):
        jnis.load(path)
    np.savez(path, jnis=json.dumps({"format": 5}))
    with pytest.raises(ValueError, match="newer"):
        jnis.load(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "q"
    jnis.save(path, jnis.Normal(3))
    with pytest.raises(TypeError, match="own distributions"):
        jnis.save(path, jnis.Independent([scipy.stats.logistic()]))
    monkeypatch.setattr(np, "savez_compressed", lambda file, **_: file.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        jnis.save(path, jnis.Normal(4))
    assert jnis.load(path).mean == 3 and list(tmp_path.iterdir()) == [path]


def test_saving_keeps_the_mode_takes_a_long_name_and_names_a_missing_folder(tmp_path):
    path = tmp_path / ("q" * 250)
    path.touch(0o600)
    jnis.save(path, jnis.Normal(3))
    assert path.stat().st_mode & 0o777 == 0o600 and jnis.load(path).mean == 3
    with pytest.raises(FileNotFoundError, match=r"nowhere.q\.npz"):
        jnis.save(tmp_path / "nowhere" / "q.npz", jnis.Normal())


def test_what_float32_cannot_hold_is_refused(tmp_path):
    for q in (jnis.Uniform(1e9, 1e9 + 10), jnis.Normal(1e60), jnis.Normal(0, 1e-60)):
        jnis.save(tmp_path / "q", jnis.Independent([q]))
        with jax.enable_x64(False), pytest.raises(ValueError, match="needs float64"):
            jnis.load(tmp_path / "q")


def test_broken_arrays_are_refused(tmp_path):
    path, normal = tmp_path / "q", jnis.Normal([0, 0], cov=np.eye(2))
    for broken in (
        normal.replace(mean=np.array([0, np.nan])),
        normal.replace(std=np.ones(3)),
        normal.replace(std=-np.ones(2)),
        normal.replace(factor=np.eye(3)),
        jnis.Mixture([normal] * 2).replace(weights=np.zeros(2)),
    ):
        jnis.save(path, broken)
        with pytest.raises(ValueError, match="damaged"):
            jnis.load(path)
    header = {"format": 2, "tree": {"type": "Exponential", "fields": {"rate": {"array": "a"}}}}
    np.savez(tmp_path / "huge.npz", jnis=json.dumps(header))
    with zipfile.ZipFile(tmp_path / "huge.npz", "a") as archive, archive.open("a.npy", "w") as file:
        declared = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
        np.lib.format.write_array_header_1_0(file, declared)
    with pytest.raises(ValueError, match="declares the shape"):
        jnis.load(tmp_path / "huge.npz")


def type_names(path):
    return set(re.findall(r'"type": "(\w+)"', str(arrays_in(path)["jnis"])))


def test_format_2_holds_every_type_and_still_opens(tmp_path):
    path, expected = DATA / "proposal_v2.npz", arrays_in(DATA / "proposal_v2_values.npz")
    densities = arrays_in(DATA / "proposal_v2_densities.npz")
    assert type_names(path) >= set(jnis.storage.schema.RETIRED)
    loaded = jnis.load(path)
    jnis.save(tmp_path / "again", loaded)
    assert jax.tree.all(jax.tree.map(np.array_equal, jnis.load(tmp_path / "again"), loaded))
    for i, part in enumerate(loaded.parts):
        x = jax.jit(lambda q: q.transform(np.full((2, q.dim), [[0.3], [0.8]])))(part)
        np.testing.assert_allclose(x, expected[f"x{i}"], rtol=1e-7)
        if f"log_prob{i}" in densities:
            np.testing.assert_allclose(part.log_prob(x), densities[f"log_prob{i}"], rtol=1e-6)


def test_format_3_holds_every_new_type_and_opens():
    path, expected = DATA / "proposal_v3.npz", arrays_in(DATA / "proposal_v3_values.npz")
    names = type_names(path) | type_names(DATA / "proposal_v2.npz")
    assert names | type_names(DATA / "distributions_v4.npz") == set(jnis.storage.schema.TYPES)
    for i, part in enumerate(jnis.load(path).parts):
        x = part.transform(np.full((2, part.dim), [[0.3], [0.8]]))
        np.testing.assert_allclose(x, expected[f"x{i}"], rtol=1e-7)
        np.testing.assert_allclose(part.log_prob(x), expected[f"log_prob{i}"], rtol=1e-6)


def test_format_4_holds_a_student_copula_of_a_triangle_and_opens():
    law = jnis.StudentCopula([jnis.Triangular(0, 1, 3), jnis.Normal()], [[1, 0.5], [0.5, 1]], 4)
    assert jax.tree.all(jax.tree.map(np.allclose, jnis.load(DATA / "distributions_v4.npz"), law))


def test_format_4_holds_lines_with_turns_and_opens():
    loaded = jnis.load(DATA / "proposal_v4.npz")
    expected = arrays_in(DATA / "proposal_v4_values.npz")
    x = loaded.transform(np.full((2, 3), [[0.3], [0.8]]))
    np.testing.assert_allclose(x, expected["x"], rtol=1e-7)
    np.testing.assert_allclose(loaded.log_prob(x), expected["log_prob"], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "run", "exact"),
    [
        (
            "integral",
            partial(
                jnis.integrate, lambda x: jnp.exp(-(x[0] ** 2) / 8 - x[1]), [(-INF, INF), (0, INF)]
            ),
            (8 * np.pi) ** 0.5,
        ),
        (
            "event",
            partial(jnis.probability, lambda z: 4 - z.sum() / 2**0.5, jnis.Normal([0, 0])),
            scipy.stats.norm.sf(4),
        ),
        (
            "smooth",
            partial(jnis.integrate, lambda x: jnp.cos(1 + x[0] + 2 * x[1]), [(0, 1)] * 2),
            np.cos(2.5) * 2 * np.sin(0.5) * np.sin(1),
        ),
    ],
)
def test_a_proposal_learned_in_format_1_is_as_good_as_it_was(name, run, exact):
    assert_right(run(key=0, n=2**13, proposal=jnis.load(DATA / f"{name}_v1.npz")), exact, 3e-3)


@pytest.mark.slow
def test_proposals_learned_in_float64_open_in_float32(float32):
    for name in ("proposal_v1", "integral_v1", "event_v1", "proposal_v2"):
        leaves = jax.tree.leaves(jnis.load(DATA / f"{name}.npz"))
        assert {leaf.dtype.name for leaf in leaves} <= {"float32", "int32", "bool"}
