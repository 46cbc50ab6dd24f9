import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from econml_cqc.plotting import plot_heatmap, plot_surface

LEVELS = np.linspace(0.1, 0.9, 5)


def read(ax):
    """The centres along y, the effects, and which cells are faded."""
    mesh, veil = ax.collections
    edges = np.asarray(mesh.get_coordinates()[:, 0, 1])
    return (edges[1:] + edges[:-1]) / 2, mesh.get_array(), ~np.ma.getmaskarray(veil.get_array())


def test_cells_are_the_learners_effects(fits):
    learner = fits["plain"]
    ages, effects, _ = read(plot_heatmap(learner, quantile=LEVELS))
    X = pd.DataFrame({"age": ages, "city": learner.diagnostics_.typical_row.city[0]})
    np.testing.assert_allclose(effects, learner.effect(X, quantile=[LEVELS]), atol=1e-6)


def test_categories_get_a_named_strip_each(fits):
    ax = plot_heatmap(fits["arms"], quantile=LEVELS, T1="high")
    X = pd.DataFrame({"city": [label.get_text() for label in ax.get_yticklabels()]})
    assert list(X.city) == ["Oslo", "Rome"]
    np.testing.assert_allclose(read(ax)[1], fits["arms"].effect(X, quantile=[LEVELS], T1="high"))


def test_scale_is_centred_on_zero_and_ignores_faded_cells(fits):
    ax = plot_heatmap(fits["two signs"], y0=np.linspace(-5, 5, 21))
    _, effects, faded = read(ax)
    reach = np.abs(effects[~faded]).max()
    assert reach < np.abs(effects).max()
    assert ax.collections[0].get_clim() == (-reach, reach)


@pytest.mark.parametrize("T1", [1, 0])
def test_effects_of_one_sign_use_the_whole_scale_of_one_hue(fits, T1):
    ax = plot_heatmap(fits["plain"], quantile=LEVELS[2:], T1=T1)
    _, effects, faded = read(ax)
    assert ((effects[~faded] > 0) == T1).all()
    assert ax.collections[0].get_clim() == (effects[~faded].min(), effects[~faded].max())
    red, _, blue, _ = ax.collections[0].cmap(np.linspace(0, 1, 9)).T
    assert ((blue > red) == T1).all()


def test_a_constant_effect_has_one_colour(fits):
    mesh = plot_heatmap(fits["flat"], quantile=LEVELS).collections[0]
    assert np.ptp(mesh.to_rgba(mesh.get_array()), axis=(0, 1)).max() < 0.02


def test_outcomes_that_nobody_of_an_age_has_are_faded(fits):
    y0 = np.linspace(3, 13, 21)
    ages, _, faded = read(plot_heatmap(fits["plain"], y0=y0))
    distance = np.abs(y0 - ages[:, None] / 5)
    assert faded[distance > 3.5].all()
    assert not faded[distance < 1].any()


def test_a_gap_in_x_is_faded(fits):
    ages, _, faded = read(plot_heatmap(fits["gap"], quantile=LEVELS))
    assert faded[(ages > 50) & (ages < 70)].all()
    assert not faded[(ages < 40) | (ages > 80)].any()


def test_surface_has_the_heatmaps_heights(fits, monkeypatch):
    ax, drawn = pyplot.figure().add_subplot(projection="3d"), {}
    monkeypatch.setattr(ax, "plot_surface", lambda *xyz, **style: drawn.update(xyz=xyz, **style))
    plot_surface(fits["gap"], quantile=LEVELS, ax=ax)
    ages, effects, faded = read(plot_heatmap(fits["gap"], quantile=LEVELS))
    np.testing.assert_allclose(drawn["xyz"], [*np.meshgrid(LEVELS, ages), effects])
    saturation = np.ptp(drawn["facecolors"][..., :3], axis=2)
    assert saturation[faded].max() < saturation[~faded].min()


def test_surface_leaves_gaps_between_categories(fits, monkeypatch):
    ax, drawn = pyplot.figure().add_subplot(projection="3d"), {}
    monkeypatch.setattr(ax, "plot_surface", lambda *xyz, **style: drawn.update(xyz=xyz, **style))
    plot_surface(fits["plain"], "city", quantile=LEVELS, ax=ax)
    positions, seen = drawn["xyz"][1][:, 0], np.flatnonzero(drawn["facecolors"][:, 0, 3])
    np.testing.assert_allclose(positions[np.c_[seen, seen + 1]], [[-0.3, 0.3], [0.7, 1.3]])


def test_bad_arguments_are_named(fits):
    with pytest.raises(ValueError, match="column names 'age'.*It had no X"):
        plot_heatmap(fits["no X"], "age")
    with pytest.raises(ValueError, match="projection='3d'"):
        plot_surface(fits["plain"], ax=pyplot.subplots()[1])
