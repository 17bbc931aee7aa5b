"""PyMC models as they are. `.ci/run` has PyMC among the newest versions."""

import numpy as np
import pytest
from scipy import special

import jnis
from tests.checks import approx, assert_right

pytestmark = [pytest.mark.newest, pytest.mark.slow, pytest.mark.filterwarnings("default")]
VOTES = np.array([7, 2, 4])


def test_means_deterministics_the_evidence_and_coordinates():
    pm = pytest.importorskip("pymc")
    with pm.Model(coords={"party": list("abc")}) as model:
        share = pm.Dirichlet("share", np.ones(3), dims="party")
        pm.Deterministic("lead", share[0] - share[1])
        pm.Multinomial("votes", 13, share, observed=VOTES)
    draws = {"share": np.random.default_rng(0).dirichlet(VOTES + 1, (2, 200))}
    fit = jnis.posterior(model, key=0, n=2**13, keep_samples=True, draws=draws)
    assert_right(fit, {"share": (VOTES + 1) / 16, "lead": 5 / 16}, 3e-3)
    assert fit.log_evidence == approx(-np.log(special.comb(15, 2)), abs=2e-3)
    share = fit.to_arviz(1, 500).posterior["share"]
    assert float(share.sel(party="a").mean()) == approx(0.5, abs=0.02)


def test_a_discrete_latent_variable_is_refused():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.Normal("y", pm.Poisson("count", 3), observed=2)
    with pytest.raises(ValueError, match="`count` is discrete"):
        jnis.posterior(model, key=0)
