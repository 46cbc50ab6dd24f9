"""Large data are summarised by subsamples, which must not miss the rows that carry a term."""

import numpy as np
import pandas as pd
import pytest
from econml_cqc._surface.leverage import LeverageSampler

from econml_cqc import CQCLearner
from econml_cqc._numeric.splines import Splines
from econml_cqc._rows.store import InMemory
from econml_cqc.models.curves import Expansion


@pytest.mark.study
@pytest.mark.parametrize("seed", [0, 2])
def test_sixty_rows_in_200_000_get_their_own_mean_effect(seed):
    rng, n = np.random.default_rng(seed), 200_000
    x, level = rng.random((n, 2)), np.array(list("abc"))[rng.integers(3, size=n)]
    level[rng.choice(n, 60, replace=False)] = "z"
    T, rare = rng.random(n) < 0.5, level == "z"
    Y = x[:, 0] + rng.standard_normal(n) + T * (1 + x[:, 1] + 3 * rare)
    X = pd.DataFrame({"u": x[:, 0], "v": x[:, 1], "level": level})
    learner = CQCLearner(random_state=seed).fit(Y, T, X=X)
    asked = {"u": [0.5], "v": [0.5], "level": ["z"]}
    plain, stderr = Y[rare & T].mean() - Y[rare & ~T].mean(), 2 / np.sqrt(60)
    assert learner.effect(asked)[0] == pytest.approx(plain, abs=1.5 * stderr)
    assert learner.effect_inference(asked).stderr[0] == pytest.approx(stderr, rel=0.35)


@pytest.mark.parametrize("seed", range(5))
def test_a_leverage_sample_stands_for_all_the_rows_in_every_direction(seed):
    rng, n = np.random.default_rng(seed), 100_000
    x, weight = rng.standard_normal((n, 5)), rng.lognormal(0, 0.5, n)
    x[:, 0] = np.isin(np.arange(n), rng.choice(n, 8, replace=False))
    # Two columns that differ in a few rows, and a group that has next to no weight.
    x[:, 2] = x[:, 1] + np.isin(np.arange(n), rng.choice(n, 20, replace=False))
    x[:, 3] = rng.random(n) < 0.05
    weight[x[:, 3] == 1] *= 1e-3
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    splines = Splines.build(x, np.zeros(0, int), weight, 4)
    expansion = Expansion(np.zeros(5), splines, splines.places(5), np.zeros((0, 2), np.intp))
    rows, stands_for = LeverageSampler(expansion, x, weight, InMemory())(weight, 3000)
    terms = np.c_[np.ones(n), x]
    whole, part = terms.T * weight @ terms, terms[rows].T * stands_for @ terms[rows]
    assert len(rows) <= 3000
    np.testing.assert_allclose(np.linalg.eigvals(np.linalg.solve(whole, part)), 1, atol=0.3)
