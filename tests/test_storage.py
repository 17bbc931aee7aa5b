import json
from pathlib import Path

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
