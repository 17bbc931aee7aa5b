import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats

import jnis

DATA = Path(__file__).parent / "data"


def test_version_1_still_opens():
    """A mixture of many types in format 1, and what it gave when it was written."""
    proposal, expected = (
        jnis.load(DATA / "proposal_v1.npz"),
        np.load(DATA / "proposal_v1_values.npz"),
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
    np.savez(path, jnis=json.dumps({"format": 3}))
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
