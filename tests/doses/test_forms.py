"""Both estimators on awkward doses and settings, and on files."""

import numpy as np
import pandas as pd
import pytest
from econml.inference import BootstrapInference
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.preprocessing import PolynomialFeatures

from econml_cqc import CQCDose, CQCShift

pytestmark = pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning", "error::RuntimeWarning")

# Each has settings, the dose as a function of its latent value, and changes to the data.
CASES = {
    "no covariates": ({}, None, lambda d: {"Y": d.y - d.w, "X": None, "W": None}),
    "five doses": ({}, lambda z: np.clip(np.round(z), -2, 2).astype(int), lambda d: {}),
    "mostly zeros": ({}, lambda z: np.maximum(z - 1, 0), lambda d: {}),
    "lognormal": ({}, np.exp, lambda d: {}),
    "levels of X": ({}, None, lambda d: {"X": pd.cut(d.x, 3).astype(str)}),
    "no W": ({}, None, lambda d: {"X": d[["x", "w"]], "W": None}),
    "gaps in W": (
        {"allow_missing": True},
        None,
        lambda d: {"W": d[["w"]].assign(idle=d.x.where(d.index % 3 > 0) ** 2)},
    ),
    "few clusters": ({}, None, lambda d: {"groups": d.index % 12}),
    "one split": ({"cv": "split"}, None, lambda d: {}),
    "median of repeats": ({"mc_iters": 3, "mc_agg": "median"}, None, lambda d: {}),
    "own basis": ({"interval_basis": PolynomialFeatures(2)}, None, lambda d: {}),
    "lists of models": (
        {
            "model_propensity": [LogisticRegression(), "auto"],
            "model_distribution": [HistGradientBoostingRegressor(max_iter=5), LinearRegression()],
        },
        None,
        lambda d: {},
    ),
    "bootstrap": ({"cv": 2}, None, lambda d: {"inference": BootstrapInference(4)}),
}


@pytest.mark.study
@pytest.mark.parametrize("kind", [CQCDose, CQCShift])
@pytest.mark.parametrize("case", CASES)
def test_the_mean_effect_is_found(simulate, kind, case):
    settings, dose, changes = CASES[case]
    data = simulate(1000, dose=dose or np.asarray)
    learner = kind(
        *[1] * (kind is CQCShift), **{"random_state": 0, "n_jobs": 1, "mc_iters": 1} | settings
    )
    learner.fit(**{"Y": data.y, "T": data.t, "X": data[["x"]], "W": data[["w"]]} | changes(data))
    change = np.diff(learner.arms_)[0] if kind is CQCDose else learner.overlap()["mean_shift"]
    assert learner.ate_[0] == pytest.approx(1.5 * change, abs=3.5 * learner.ate_stderr_[0])
    assert learner.ate_stderr_[0] < change / 2
    assert "nan" not in str(learner.summary())


@pytest.mark.parametrize("kind", [CQCDose, CQCShift])
def test_the_doses_units_do_not_matter(simulate, fit, kind):
    data, effects = simulate(600), []
    for unit in (1.0, 2.0**30):
        learner = fit(
            CQCShift(unit) if kind is CQCShift else CQCDose(), data.assign(t=data.t * unit)
        )
        doses = {} if kind is CQCShift else {"T0": 0, "T1": unit}
        effects.append(learner.effect_table([[0.5]], quantile=0.5, **doses)[["effect", "stderr"]])
    np.testing.assert_allclose(*effects, rtol=1e-3)


@pytest.mark.parametrize("kind", [CQCDose, CQCShift])
def test_every_row_of_a_file_counts(simulate, kind, tmp_path):
    pytest.importorskip("pyarrow")
    simulate(24_000).to_parquet(tmp_path / "rows.parquet", row_group_size=8000)
    learner = kind(*[0.5] * (kind is CQCShift), random_state=0, n_jobs=1, mc_iters=1)
    learner.fit_dataset(tmp_path / "rows.parquet", Y="y", T="t", X="x", W="w", sample_rows=5000)
    doses = {} if kind is CQCShift else {"T0": 0, "T1": 0.5}
    table = learner.effect_table([[0.2], [0.8]], quantile=0.5, uniform=True, **doses)
    truth = 0.5 * (1 + table.x)
    assert ((table.lower < truth) & (truth < table.upper)).all()
    # The sample alone would give about 0.008 for the shift, and 0.05 between the quartiles.
    assert learner.ate_stderr_[0] < (0.006 if kind is CQCShift else 0.04)
    assert "Rows: 24,000" in str(learner.summary())
