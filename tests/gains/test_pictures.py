"""The profile, the forest plot and the tree draw the numbers that the tables give."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from econml_cqc import CQCLearner, CQCWarning
from econml_cqc.plotting import plot_groups, plot_profile

matplotlib.use("Agg")
RNG, N = np.random.default_rng(0), 1500
X = pd.DataFrame({"age": RNG.uniform(20, 60, N), "city": RNG.choice(["Oslo", "Rome"], N)})
T = RNG.integers(2, size=N)
Y = RNG.standard_normal(N) + T * (X["age"] - 40) / 10


@pytest.fixture(scope="module")
def fit():
    yield CQCLearner(cv=2, random_state=0, mc_iters=1).fit(Y, T, X=X, cache_values=True)
    pyplot.close("all")


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata().T


def test_a_profile_runs_along_a_number(fit):
    ages, effects = line(plot_profile(fit, "age", quantile=[0.25, 0.75]), "quantile 0.75")
    rows = pd.DataFrame({"age": ages, "city": fit.diagnostics_.typical_values["city"]})
    np.testing.assert_allclose(effects, fit.effect(rows, quantile=0.75))
    assert ages[0] < 21 and ages[-1] > 59


def test_a_profile_names_the_levels_of_a_category(fit):
    ax = plot_profile(fit, "city")
    rows = {"age": [fit.diagnostics_.typical_values["age"]] * 2, "city": ["Oslo", "Rome"]}
    np.testing.assert_allclose(line(ax, "mean")[1], fit.effect(rows))
    assert [label.get_text() for label in ax.get_xticklabels()] == rows["city"]


def test_a_forest_plot_has_each_interval_and_marks_a_group_with_none(fit):
    with pytest.warns(CQCWarning, match="Too few rows"):
        table = fit.group_table(np.where(np.arange(N) < 9, "Bern", X["city"]), y0=[0, 1])
    ax, at_one = plot_groups(table), table[table["untreated"] == 1].dropna()
    np.testing.assert_allclose(line(ax, "y0 1")[0], at_one["effect"])
    bars = np.array(ax.collections[1].get_segments())[..., 0]
    np.testing.assert_allclose(bars, at_one[["lower", "upper"]])
    assert ax.get_yticklabels()[0].get_text() == "Bern (9 rows)"
    assert {text.get_text() for text in ax.texts} == {"no answer"}


def test_a_tree_shows_its_question_and_its_arms(fit):
    texts = {text.get_text() for text in fit.learn_policy(max_depth=1).plot().texts}
    (question,) = texts - {"yes", "no", "T = 0", "T = 1"}
    assert float(question.removeprefix("age <= ").removesuffix("?")) == pytest.approx(40, abs=4)


def test_bad_arguments_are_named(fit):
    with pytest.raises(ValueError, match="column names 'height'"):
        plot_profile(fit, "height")
    with pytest.raises(ValueError, match="table must be a DataFrame"):
        plot_groups(fit)
