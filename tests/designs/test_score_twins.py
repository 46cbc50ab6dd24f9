"""Each design's score, written slowly from `docs/method.md`, row by row and from the same models.

The unconfounded score's twin is in `tests/inference/test_twin.py`.
"""

from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.special import expit

from econml_cqc import CQCIV, CQCDiD, CQCLearner
from econml_cqc._nuisance.table import LEVELS

ROWS = range(60)
SETTINGS = {"random_state": 0, "mc_iters": 1, "cv": 2}


def scored(learner, **originals):
    """Both arms' scores under the folds' average models, and what those models predict."""
    fit = learner._fit
    data = replace(fit.sample.data, **originals)
    sample = fit.design.on_new_rows(data, fit.models)
    scores = fit.design.compare(sample, (0, 1), fit.options, None).scores
    known = {"arm": data.arm} if "event" in data.extras else {}
    return scores, fit.models.predict(data.controls, **known), fit.models.all_models[0]


def test_the_censored_score():
    rng = np.random.default_rng(0)
    w, e, c = rng.standard_normal((3, 1500))
    T = rng.random(1500) < expit(w / 2)
    time, lost = np.exp(w / 2 + 0.6 * e + 0.3 * T), np.exp(1 + w / 3 + 0.8 * c)
    U, event = np.minimum(time, lost), time <= lost
    learner = CQCLearner(horizon=2, **SETTINGS).fit(U, T, W=w, event=event, cache_values=True)
    scores, (chance, *survival, censoring), models = scored(learner, outcome=U)
    times, followed = models.grid.edges, models.grid.uncensored(censoring)

    def twin(i, arm, t):
        def S(u):
            return np.interp(u, times, np.r_[1, survival[arm][i]])

        def G(u):
            return followed[i, np.searchsorted(times[1:], u)]

        steps = np.union1d(times[times < min(t, U[i])], [min(t, U[i])])
        hazard = np.sum(np.diff(1 / S(steps)) / G(steps[1:]))
        jump = 1 / (S(U[i]) * G(U[i])) if event[i] and U[i] <= t else 0
        return 1 - S(t) + (T[i] == arm) / chance[i, arm] * S(t) * (jump - hazard)

    assert 5 < np.sum(~event[ROWS] & (U[ROWS] < 2)) < 30
    for arm, score in enumerate(scores):
        ours = score.cdf(models.scales[arm].interval(times[1:])[1][None])[ROWS]
        slow = [[twin(i, arm, t) for t in times[1:]] for i in ROWS]
        np.testing.assert_allclose(ours, slow, atol=1e-4)


def test_the_instruments_score():
    rng = np.random.default_rng(0)
    kind, (w, e) = rng.random(2000), rng.standard_normal((2, 2000))
    Z = rng.random(2000) < expit(w / 2)
    T = (kind < 0.2) | Z & (kind < 0.8)
    Y = w + e + T + 2 * (kind < 0.2)
    learner = CQCIV(**SETTINGS).fit(Y, T, Z=Z, W=w, cache_values=True)
    scores, (chance, *tables), models = scored(learner)
    chance, table_of = chance.reshape(-1, 2, 2), np.reshape(models.whole.table_of, (2, 2))

    def twin(i, arm, t):
        def m(z):
            table = tables[table_of[z, arm]][i]
            return chance[i, z, arm] / chance[i, z].sum() * np.interp(t, table, LEVELS)

        e, y = chance[i, 1].sum(), models.scales[arm].interval(Y[[i]])[1]
        kappa = Z[i] / e - (1 - Z[i]) / (1 - e)
        return (2 * arm - 1) * kappa * ((T[i] == arm) * (y <= t) - (1 - e) * m(1) - e * m(0))

    for arm, score in enumerate(scores):
        # The mixture of two tables is exact at its own quantiles, and straight between them.
        # A table may jump, which in its outermost steps is smeared. Others are bracketed.
        points = score.knots[:, 2:-2]
        slow = [[twin(i, arm, points[i] + side) for i in ROWS] for side in (-1e-5, 1e-5)]
        ours = score.cdf(points)[ROWS] * models.whole.complier_share
        np.testing.assert_allclose(ours, ours.clip(*np.sort(slow, axis=0)), atol=1e-4)


def test_the_score_of_changes_in_changes():
    rng = np.random.default_rng(0)
    (w, e), post = rng.standard_normal((2, 3000)), rng.random(3000) < 0.5
    T = rng.random(3000) < expit(w / 2)
    u = 0.3 * T + w / 2 + e
    Y, cell = np.where(post, 3 * np.exp(u / 3) + T, u), 2 * T + post
    learner = CQCDiD(**SETTINGS).fit(Y, T, post=post, W=w, cache_values=True)
    (score, _), (chance, *tables), models = scored(learner, outcome=Y, arm=1 * T)
    z, last = stats.norm.ppf(LEVELS), len(LEVELS) - 3

    def twin(i, t, k):
        """At t, which is the k-th quantile of F* in cells 2 and 3, and else of F₁."""
        q = [scale.fold(table[i]) for scale, table in zip(models.scales, tables, strict=True)]
        later = Y[i] if post[i] else np.interp(np.interp(Y[i], q[0], LEVELS), LEVELS, q[1])
        residual = (later <= t) - LEVELS[k]
        if cell[i] > 1:
            return LEVELS[k] if cell[i] == 3 else chance[i, 3] / chance[i, 2] * residual
        # Φ⁻¹∘F₂∘F₀⁻¹∘Φ is taken as straight between the quantiles three places to each side.
        ends = np.clip(k - 3, 2, last - 6) + np.array([0, 6])
        heights = stats.norm.ppf(np.interp(q[0][ends], q[2], LEVELS).clip(1e-4, 1 - 1e-4))
        slope, start = np.polyfit(z[ends], heights, 1)
        r = slope * stats.norm.pdf(start + slope * z[k]) / stats.norm.pdf(z[k])
        return (2 * post[i] - 1) * chance[i, 3] / chance[i, cell[i]] * r * residual

    ours = score.cdf(score.knots) * np.mean(cell == 3)
    points, inner = models.scales[1].fold(score.knots), range(2, last)
    slow = [[twin(i, points[i, k], k) for k in inner] for i in ROWS]
    np.testing.assert_allclose(ours[ROWS][:, inner], slow, atol=1e-4)
