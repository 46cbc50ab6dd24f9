"""A design from outside the package, with its own column, nuisance and score.

A trial with equal arms has some arms written down wrongly, with a known chance ε for each row. With
κ_a = 2·(1{recorded arm = a} − ε)/(1 − 2ε), which can be negative, and any smooth CDF F,

    ψ_a(t) = F(t) + κ_a·(1{y ≤ t} − F(t)).
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit

from econml_cqc import CQCLearner, plotting
from econml_cqc._designs.base import Comparison, Design
from econml_cqc._designs.sample import Whole
from econml_cqc._designs.unconfounded import Unconfounded
from econml_cqc._inputs.extras import NumberColumn
from econml_cqc._nuisance.table import as_points
from econml_cqc._scores.cdf import CDFScore


@dataclass(frozen=True)
class WithCentre(Whole):
    centre: float
    """The nuisance: F is logistic about it."""


@dataclass(frozen=True)
class UnmixedScore(CDFScore):
    table: np.ndarray
    low: np.ndarray
    high: np.ndarray
    target_weight: np.ndarray
    kappa: np.ndarray
    centre: float

    weights = ("target_weight", "kappa")
    inverse_weight = rms_weight = property(lambda self: np.abs(self.kappa))
    samples_outcome = property(lambda self: np.full(len(self), False))

    def cdf(self, values):
        values = as_points(values, len(self))
        smooth, seen = expit(values - self.centre), self.high[:, None] <= values
        return self.target_weight[:, None] * smooth + self.kappa[:, None] * (seen - smooth)

    def mean(self, scale, outcome, expected):
        centre = scale.fold(self.centre)
        return self.target_weight * centre + self.kappa * (outcome - centre)


class Mislabelled(Design):
    columns = (NumberColumn("wrong"),)

    def fit_nuisances(self, data, options):
        sample, models = Unconfounded().fit_nuisances(data, options)
        whole = WithCentre(**vars(sample.whole), centre=float(np.median(sample.outcome[1])))
        return replace(sample, whole=whole).shared_with(models)

    def compare(self, sample, pair, options, given_x):
        wrong, weight = sample.data.extras["wrong"], sample.counted_weight
        kappas = [2 * weight * ((sample.data.arm == a) - wrong) / (1 - 2 * wrong) for a in pair]
        scores = [
            UnmixedScore(sample.tables[a], *sample.outcome, weight, kappa, sample.whole.centre)
            for a, kappa in zip(pair, kappas, strict=True)
        ]
        return Comparison(*scores, mass=weight, n_clipped=0, floor=0.0)


class MislabelledLearner(CQCLearner):
    def fit(self, Y, T, *, wrong, X=None):
        return self._fit_rows(
            {"Y": Y, "T": T, "X": X, "wrong": wrong}, Mislabelled(), False, "auto"
        )

    def _design_for(self, arguments):
        return Mislabelled()


def trial(seed, n=8000):
    rng = np.random.default_rng(seed)
    x, treated, wrong = rng.random(n), rng.random(n) < 0.5, rng.uniform(0.1, 0.25, n)
    y = rng.standard_normal(n) * (1 + 0.5 * treated) + treated * (1 + (x > 0.5) / 4)
    rows = {"y": y, "t": treated ^ (rng.random(n) < wrong), "wrong": wrong, "x": x}
    return pd.DataFrame(rows).assign(half=x > 0.5, y_smooth=y + treated * (x - (x > 0.5) / 4))


def errors(fit, X, shift, widest=0.3):
    """In standard errors, at three y0 and in the mean. g is 1.5·y0 + 1 + shift."""
    table = pd.concat([fit.effect_table(X, y0=[-1, 0, 1]), fit.effect_table(X)])
    assert (table.stderr < widest).all()
    truth = 1 + shift + np.array([-0.5, 0, 0.5, 0])
    return ((table.lower + table.upper) / 2 - truth) / table.stderr


@pytest.mark.parametrize(
    ("outcome", "X", "shift"), [("y", {"half": [True]}, 0.25), ("y_smooth", {"x": [0.6]}, 0.6)]
)
def test_it_gets_intervals_tables_and_plots(outcome, X, shift, tmp_path):
    rows, learner = trial(0), MislabelledLearner(random_state=0)
    fit = learner.fit(rows[outcome], rows.t, wrong=rows.wrong, X=rows[list(X)])
    assert np.abs(errors(fit, X, shift)).max() < 3
    assert fit.test_hypothesis("pure_shift").pvalue < 0.01
    assert plotting.plot_effect(fit, ax=Figure().add_subplot()).has_data()
    naive = CQCLearner(random_state=0).fit(rows[outcome], rows.t, X=rows[list(X)])
    assert np.abs(errors(naive, X, shift)).max() > 6

    rows.to_parquet(tmp_path / "rows.parquet")
    columns = {"Y": outcome, "T": "t", "wrong": "wrong", "X": list(X)}
    learner.fit_dataset(tmp_path / "rows.parquet", **columns, sample_rows=5000)
    assert np.abs(errors(learner, X, shift)).max() < 3


@pytest.mark.study
def test_its_standard_errors_are_right():
    scores = []
    for seed in range(40):
        rows, learner = trial(seed), MislabelledLearner(random_state=seed)
        for outcome, X, shift in ("y", {"half": [True]}, 0.25), ("y_smooth", {"x": [0.6]}, 0.6):
            fit = learner.fit(rows[outcome], rows.t, wrong=rows.wrong, X=rows[list(X)])
            scores.append(errors(fit, X, shift, widest=np.inf))
    assert np.mean(np.abs(scores) < 1.96) > 0.92
    assert 0.8 < np.std(scores) < 1.15
