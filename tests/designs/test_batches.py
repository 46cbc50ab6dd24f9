"""A row's scores do not depend on its batch, and one fold's models can score any rows."""

import pickle
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from econml_cqc import CQCIV, CQCDiD, CQCLearner
from econml_cqc._designs.censored import Censored
from econml_cqc._designs.changes import ChangesInChanges
from econml_cqc._designs.instrument import Instrument
from econml_cqc._designs.unconfounded import Unconfounded
from econml_cqc._inputs.extras import LabelColumn, NumberColumn
from econml_cqc._nuisance.crossfit import CrossFit

pytestmark = pytest.mark.usefixtures("two_repeats_at_most")

N = 900
NAMES = ["unconfounded", "treated", "censored", "instrument", "changes"]
POINTS = np.linspace(-2, 3, 11)[None]


@cache
def fitted(name):
    """With uneven weights, a tie at zero, and propensities that reach their floor."""
    rng = np.random.default_rng(0)
    x, noise, eager = rng.normal(size=(3, N))
    T, other = rng.random(N) < expit(2 * x - 1), rng.random(N) < expit(2 * x + 1)
    learner, design, extras = CQCLearner(), Unconfounded(), {}
    if name == "treated":
        learner = CQCLearner(population="treated")
    elif name == "censored":
        design, extras = Censored("auto"), {"event": rng.random(N) < 0.7}
    elif name == "instrument":  # Z's first value is the one that raises the treatment
        learner, design, extras = CQCIV(), Instrument(), {"Z": np.where(other, "a", "b")}
        T = eager + 1.5 * other > 0.7
    elif name == "changes":
        learner, design, extras = CQCDiD(), ChangesInChanges(), {"post": rng.random(N) < 0.5}
    given = {"Y": np.maximum(x / 2 + noise + T, 0), "T": T, "X": x, **extras}
    given["sample_weight"] = rng.uniform(5, 50, N)
    learner.set_params(cv=2, mc_iters=None, random_state=0, n_jobs=1)
    options = learner._options(design.survival_models)
    data, schema, _ = design.read(given)
    design = design.settled(data)
    return design, given, schema, options, *design.fit_nuisances(data, options)


def terms(design, sample, options, overlap):
    comparison = design.compare(sample, (0, 1), options, sample.propensity if overlap else None)
    columns = [comparison.mass]
    for score in (comparison.untreated, comparison.treated):
        columns += [score.cdf(POINTS), score.table]
        columns += [score.target_weight, score.inverse_weight, score.rms_weight]
    return np.column_stack(columns)


@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_some_rows_score_as_they_do_among_all(name, overlap):
    design, given, _, options, sample, _ = fitted(name)
    everything = terms(design, sample, options, overlap)
    for rows in (slice(7, 8), given["X"] > 1, given["T"], np.arange(N)[::-3]):
        assert np.array_equal(terms(design, sample.take(rows), options, overlap), everything[rows])


@pytest.mark.parametrize("name", NAMES)
def test_a_fold_s_models_score_any_batch_of_its_rows_as_the_fit_did(name):
    design, given, schema, options, sample, models = fitted(name)
    everything = terms(design, sample, options, False)
    for fold, of_fold in enumerate(models.all_models):
        held_out = np.flatnonzero(sample.fold == fold)
        for rows in (held_out, held_out[:1], held_out[given["T"][held_out]]):
            data = design.read_new({key: column[rows] for key, column in given.items()}, schema)
            batch = design.on_new_rows(replace(data, kept=rows), CrossFit([[of_fold]], []))
            # The tables are in single precision.
            assert_allclose(terms(design, batch, options, False), everything[rows], 1e-4, 1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_normalising_scales_the_mass_and_both_scores_alike(name):
    design, given, _, options, sample, _ = fitted(name)
    raw = design.compare(sample.take(given["X"] > 0), (0, 1), options, None)
    scaled = raw.normalised()
    assert scaled.mass.mean() == pytest.approx(1)
    for before, after in ((raw.untreated, scaled.untreated), (raw.treated, scaled.treated)):
        assert_allclose(after.cdf(POINTS) * raw.mass.mean(), before.cdf(POINTS), 1e-5, 1e-4)


@dataclass(frozen=True)
class Staggered(Unconfounded):
    columns = (NumberColumn("cohort", finite=False), NumberColumn("time"), LabelColumn("site"))
    fixed_arms = ("not yet", "started")

    def arm_of(self, data):
        return (data.extras["time"] >= data.extras["cohort"]).astype(np.intp)


def test_a_design_may_have_several_columns_and_no_treatment():
    given = {
        "Y": [1.0, 2.0, 4.0, 8.0],
        "cohort": pd.Series([2, np.nan, 2, np.inf], name="first year"),
        "time": [1, 2, 2, 3],
        "site": ["north", "east", "east", "west"],
    }
    data, schema, _ = Staggered().read(given)
    assert (data.arm.tolist(), schema.arms) == ([0, 0, 1, 0], ("not yet", "started"))
    assert schema.coding_of("cohort").name == "first year"
    new = Staggered().read_new({"Y": [0], "cohort": [1], "time": [5], "site": ["west"]}, schema)
    assert (new.arm.tolist(), new.extras["site"].tolist()) == ([1], [2])
    with pytest.raises(ValueError, match="time has 1 missing value"):
        Staggered().read(given | {"time": [1, 2, np.nan, 3]})


def test_a_design_may_read_the_treatment_as_a_dose():
    class Dosed(Unconfounded):
        columns, fixed_arms = (NumberColumn("T"),), ("as is", "shifted")

    doses = np.linspace(0, 1, 50)
    data, schema, _ = Dosed().read({"Y": np.sin(9 * doses), "T": doses})
    assert np.array_equal(data.extras["T"], doses)
    assert Dosed().read_new({"Y": [1], "T": [0.123]}, schema).extras["T"].tolist() == [0.123]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")
def test_a_stored_fit_scores_new_rows_as_before(name):
    _, given, *_ = fitted(name)
    estimator = {"instrument": CQCIV, "changes": CQCDiD}.get(name, CQCLearner)
    learner = estimator(cv=2, model_final="shift", random_state=0).fit(**given, inference=None)
    some = {key: column[:50] for key, column in given.items()}
    before, after = (
        terms(fit.design, fit.design.on_new_rows(data, fit.models), fit.options, False)
        for fit in (learner._fitted, pickle.loads(pickle.dumps(learner))._fitted)
        for data in [fit.design.read_new(some, fit.schema)]
    )
    assert np.array_equal(before, after)
