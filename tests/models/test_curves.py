"""The blocked kernels of the curves, against the matrix of terms that they avoid making."""

import numpy as np
import pytest

from econml_cqc._numeric.arrays import column_ranges, standardise
from econml_cqc._numeric.splines import Splines
from econml_cqc.models import Auto, Linear, Spline
from econml_cqc.models.base import Setting


def problem(model, n, d, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((600, d))
    # A skewed column, a binary one and one with few values each get other knots.
    features[:, :3] = np.c_[np.exp(features[:, 0]), features[:, 1] > 0, features[:, 2].round()]
    points = rng.standard_normal((600, 4))
    units, ties = (np.zeros(d), np.ones(d)), np.array([[-1.0, -0.5]])
    form = model.build(
        Setting(features, points, 2 * points, np.ones(600), 0.0, 1.0, *units, ties, 5000, rng)
    )
    theta = 0.3 * rng.standard_normal(len(form.start))
    return form, theta, 1.5 * features[:n], 3 * rng.standard_normal((n, 3))


def terms(expansion, features):
    centred, splines = features - expansion.centre, expansion.splines
    out = np.zeros((len(features), expansion.width))
    out[:, : centred.shape[1]] = centred
    for (c, s), place in np.ndenumerate(expansion.places):
        used = np.isfinite(splines.knots[c])
        if place >= 0:
            column = features[:, splines.columns[c]]
            out[:, place] = np.interp(column, splines.knots[c, used], splines.values[c, used, s])
    products = np.clip(centred, -3, 3)[:, expansion.pairs].prod(axis=2)
    out[:, out.shape[1] - len(expansion.pairs) :] = products
    return out


def slowly(form, theta, features, y0, monotone):
    phi = features if form.expansion is None else terms(form.expansion, features)
    common, *blocks = np.split(theta, np.cumsum([form.common.shape[1], *form.widths])[:-1])
    curves = form.knots + form.common @ common
    for block, shape in zip(blocks, form.varying.T, strict=True):
        curves = curves + np.outer(phi[:, : len(block)] @ block, shape)
    if monotone:
        middle = len(form.knots) // 2
        curves[:, middle:] = np.maximum.accumulate(curves[:, middle:], axis=1)
        curves[:, middle::-1] = np.minimum.accumulate(curves[:, middle::-1], axis=1)
    cell = np.clip(np.searchsorted(form.knots, y0) - 1, 0, len(form.knots) - 2)
    low, high = (np.take_along_axis(curves, cell + k, axis=1) for k in (0, 1))
    return low + (high - low) * (y0 - form.knots[cell]) / np.diff(form.knots)[cell]


@pytest.mark.parametrize("model", [Auto(), Spline(), Linear()], ids=repr)
@pytest.mark.parametrize(("n", "d"), [(1, 3), (257, 4), (600, 12)])
def test_values_and_gradients_match_the_obvious_version(model, n, d):
    form, theta, features, y0 = problem(model, n, d)
    g, pull_back = form.forward(theta, features, y0)
    np.testing.assert_allclose(g, slowly(form, theta, features, y0, False), atol=1e-9)
    expected = slowly(form, theta, features, y0, form.monotone)
    np.testing.assert_allclose(form.predict(theta, features, y0), expected, atol=1e-9)
    centre, scale = np.arange(d) + 100.0, np.arange(d) + 0.5
    found = form.predict_in_units(theta, centre + scale * features, (centre, scale), y0)
    np.testing.assert_allclose(found, expected, atol=1e-8)

    h = np.cos(y0)
    rises = [np.sum(h * (slowly(form, e, features, y0, False) - y0)) for e in np.eye(len(theta))]
    np.testing.assert_allclose(pull_back(h), rises, atol=1e-7)
    np.testing.assert_allclose(form.jacobian(features, y0, h).sum(axis=0), rises, atol=1e-2)


def test_pruning_drops_only_nonlinear_terms_and_only_within_its_budget():
    form, theta, _, _ = problem(Auto(), 1, 12)
    reach = np.geomspace(1e-4, 100, len(theta))
    pruned = form.pruned(theta, reach)
    dropped = np.flatnonzero(pruned != theta)
    assert len(dropped) > 20
    assert not pruned[dropped].any()
    assert dropped.min() >= form.common.shape[1] + 12
    spent, candidates = np.linalg.norm((theta - pruned) * reach), form.nonlinear(12)
    cheapest_left = np.abs(theta * reach)[np.setdiff1d(candidates, dropped)].min()
    assert spent < 0.05 <= np.hypot(spent, cheapest_left)


@pytest.mark.parametrize("shape", [(1, 1), (31, 3), (100, 7), (5, 0)])
def test_loops_over_short_rows_match_numpy(shape):
    matrix = np.random.default_rng(0).standard_normal(shape)
    centre, scale = np.arange(shape[1]) - 0.3, np.arange(shape[1]) + 0.7
    for given in (matrix, np.asfortranarray(matrix)):
        np.testing.assert_array_equal(standardise(given, centre, scale), (matrix - centre) / scale)
        np.testing.assert_array_equal(column_ranges(given).T, [matrix.min(0), matrix.max(0)])


def test_shapes_run_straight_on_in_a_long_tail_and_are_flat_beyond_a_short_one():
    column = np.exp(1.5 * np.random.default_rng(0).standard_normal((2000, 1)))
    splines = Splines.build(column, np.arange(1), np.ones(2000), 6)
    at, shapes = np.c_[[-9, column.min(), *column.max() * np.arange(1, 4)]], np.zeros((5, 6))
    splines.add_to(shapes, at, splines.places(0))
    rises = np.diff(shapes, axis=0)
    np.testing.assert_allclose(rises[0], 0, atol=1e-12)
    np.testing.assert_allclose(rises[2], rises[3])
    assert np.abs(rises[2]).min() > 0.01
