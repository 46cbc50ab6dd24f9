"""The estimate and interval at continuous X, written slowly from `docs/method.md`."""

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import expit

from econml_cqc import CQCLearner
from econml_cqc._inference.basis import ColumnSpline
from econml_cqc._inference.buckets import deal_units, multipliers


def twin(b, b_x, psi, quantiles_x, w, expected_w2, bucket, tau):
    """The effect at the level tau and its 95% interval, for everyone and with no ties.

    b is (n, p) and b_x (p,). psi is (2, n, K), at each row's own fitted quantiles; quantiles_x is
    (2, K). w and expected_w2 are (2, n).
    """
    (n, p), size = b.shape, psi.shape[2]
    u = (1 - np.cos(np.pi * np.linspace(0, 1, size))) / 2
    z, nu = stats.norm.ppf(u[1:-1]), 4 * n**2 / np.sum(w**2) / 2 / p
    smoother = np.eye(size)
    for k, centre in enumerate(z, start=1):
        kernel = stats.norm.pdf(z, centre, (4 / nu) ** (1 / 3)) * np.gradient(z)
        weight = kernel / (u * (1 - u))[1:-1]
        line = stats.norm.pdf(z)[:, None] * np.c_[np.ones(size - 2), z - centre]
        fit = np.linalg.solve(line.T * weight @ line, line.T * weight)
        smoother[k, 1:-1] = stats.norm.pdf(centre) * fit[0]
    G, member = b.T @ b, np.eye(bucket.max() + 1)[bucket]
    sums = np.einsum(
        "pi,aik,ib->apkb", np.linalg.solve(G, b.T), (psi - u) @ smoother.T, member, optimize=True
    )
    errors = sums - sums.sum(axis=3, keepdims=True) * member.mean(axis=0)
    correction = np.einsum("p,apkb->ak", b_x, sums)

    def pooled(e):
        by_rank = np.einsum("pkb,pq,qkb->k", e, G, e)
        return by_rank / by_rank.sum() * np.sum(np.tensordot(b_x, e, 1) ** 2)

    def factor(weights):
        count = (weights @ member).sum(axis=1) ** 2 / ((weights @ member) ** 2).sum(axis=1)
        v = 1 / (count - 1)
        t = stats.t.ppf(0.975, min(v.sum() ** 2 / np.sum(v**3), member.shape[1] - 1))
        return np.sqrt(v.sum() / np.sum(1 / count)) * t / stats.norm.ppf(0.975)

    def excess(value, e):
        limit = 1.5 * factor(w) * np.sqrt(pooled(e))
        return value - np.clip(value, -limit, limit)

    first = u + excess(correction[0], errors[0])
    held = np.array([first, first + excess(correction[1] - correction[0], errors[1] - errors[0])])
    held[1] += excess(u + correction[1] - held[1], errors[1])
    ranks = [np.interp(tau, np.sort(levels), u) for levels in held]

    h = b @ np.linalg.solve(G, b_x)
    seen, expected = w**2 @ h**2, expected_w2 @ h**2
    c = factor(w * h) * np.sqrt(max(expected.sum() / seen.sum(), 1))
    random, draws = multipliers(), []
    for arm, t in enumerate(quantiles_x):
        moves = random.buckets[: member.shape[1]].T @ np.tensordot(b_x, errors[arm], 1).T
        moves *= np.sqrt(np.maximum(pooled(errors[arm]) / np.mean(moves**2, axis=0), 1))
        F = np.sort(np.clip(u + correction[arm] + c * moves, 0, 1), axis=1)
        rows = 1 / max(seen[arm], expected[arm])
        low, high = random.beyond[..., None] / rows
        F += low * np.minimum(rows * u, 1) + high * np.maximum(1 - rows * (1 - u), 0)
        draws.append([np.interp(tau, levels, t) for levels in F / (1 + low + high)])
    return ranks, np.sort(np.subtract(draws[1], draws[0]))[[49, -50]]


@pytest.mark.parametrize("seed", range(2))
def test_a_slow_version_of_the_projection_agrees(seed):
    rng, n = np.random.default_rng(seed), 1500
    x = rng.random(n)
    T = 1 * (rng.random(n) < expit(2 * x - 1))
    Y = x + rng.standard_normal(n) * (1 + 0.3 * T) + T * (0.5 + 0.3 * np.sin(7 * x))
    learner = CQCLearner(random_state=seed, interval_basis=3, weighting=None, mc_iters=1)
    learner.fit(Y, T, X=x, cache_values=True)
    along, sample = learner._fit.answers.comparators[0, 1].along, learner._fit.sample
    surface, chance, scale = along.surface, learner.nuisances_.propensity.T, sample.scales[0]
    u, rows = along.projection.grid.ranks, surface.features(x[:, None])
    untreated = np.array([np.interp(u, surface.reference.levels, row) for row in sample.tables[0]])
    thresholds = scale.fold([untreated, surface.curve(rows, untreated)])
    w = np.array([1 - T, T]) / chance
    models = np.array([learner.nuisances_.cdf(arm, thresholds[arm]) for arm in (0, 1)])
    psi = models + w[..., None] * ((Y[:, None] <= thresholds) - models)
    basis, bucket = along.projection.basis, deal_units(None, n)[0] % 512
    moved = 0
    for asked in (0.05, 0.3, 0.5, 0.75, 0.95):
        at = surface.at(np.array([[asked]]))
        known = basis(x[:, None], rows), basis(at.modifiers, at.features)[0], psi
        for tau in (0.25, 0.5, 0.8):
            ranks, bounds = twin(
                *known, scale.fold(at.quantiles(u)[:, 0]), w, 1 / chance, bucket, tau
            )
            outcomes = scale.fold(at.quantiles(np.array(ranks))[:, 0])
            estimate = outcomes[1, 1] - outcomes[0, 0]
            ours = [
                learner.effect([[asked]], quantile=tau),
                *learner.effect_interval([[asked]], quantile=tau),
            ]
            np.testing.assert_allclose(np.ravel(ours), [estimate, *bounds], atol=1e-4)
            moved += not np.allclose(ranks, tau)
    assert moved, "no point tested the holding of the estimate"


def test_a_columns_terms_are_the_natural_splines_through_its_knots():
    values = np.random.default_rng(0).lognormal(size=129)
    spline = ColumnSpline.place(0, values, 4)
    position = (stats.rankdata(values) - 1) / 128 + (values - values.min()) / np.ptp(values)
    np.testing.assert_allclose(spline.knots, np.quantile(position / 2, np.linspace(0, 1, 5)))
    cardinal = CubicSpline(spline.knots, np.eye(5), bc_type="natural")(position / 2)
    np.testing.assert_allclose(spline(values[:, None], False), cardinal[:, 1:], atol=1e-9)
