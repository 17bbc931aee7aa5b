import sys

import numpy as np
import pytest

import jnis


def test_plots_show_the_data():
    target, proposal = jnis.Normal([0, 0]), jnis.Normal([0, 0], 1.5)
    estimate = jnis.importance_sample(
        lambda x: x**2, target, proposal, key=0, n=4096, keep_samples=True
    )
    x, density = jnis.plot.marginals(estimate).axes[1].lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.02)
    image = jnis.plot.slice2d(estimate).axes[0].collections[0].get_array()
    assert image.max() == pytest.approx(np.exp(proposal.log_prob([0, 0])), rel=0.01)
    assert (
        jnis.plot.convergence(estimate, output=1).axes[1].lines[0].get_ydata() == estimate.stderr[1]
    )
    assert jnis.plot.weights(estimate).axes[1].lines[0].get_ydata()[-1] == pytest.approx(1)


def test_missing_extras_are_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jnis.plot.marginals(jnis.Normal())
    with pytest.raises(ImportError, match="pip install tqdm"):
        jnis.importance_sample(lambda x: x, jnis.Normal(), jnis.Normal(), key=0, progress=True)
