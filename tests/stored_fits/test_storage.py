"""Stored fits open, whole, in every later release.

`stored/format-N.joblib` holds fits made by the release that introduced format N, with their
answers. Never regenerate one: an answer that was wrong is replaced in `format-N-corrected.json`.
Running this file as a script adds the present format's own; see docs/storage.md.
"""

import dataclasses
import importlib
import io
import json
import pickle
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from econml.inference import BootstrapInference
from matplotlib.figure import Figure

import econml_cqc
from econml_cqc import CQCIV, CQCDiD, CQCDose, CQCEventStudy, CQCLearner, CQCShift
from econml_cqc._queries.estimator import BaseCQC
from econml_cqc._stored import format as storage
from econml_cqc._stored import names
from econml_cqc.recipes import paper_recipe
from econml_cqc.solvers import Adam

STORED = Path(__file__).with_name("stored")
# `test_old_answers.py` reads the one that is left out.
FILES = sorted({path.name for path in STORED.glob("format-*.joblib")} - {"format-2-more.joblib"})
QUERY = {"age": [30.0, 50.0], "region": ["north", "south"]}

# The stored fits name `cqc_user_code`, which is there too.
sys.path.append(str(STORED))
writer = importlib.import_module("write_format_1_more")
kinds = importlib.import_module("write_format_2_more")
questions = importlib.import_module("questions")


def sample(n):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.uniform(20, 60, n), "region": rng.choice(["north", "south"], n)})
    W, T = rng.standard_normal((n, 2)), rng.integers(2, size=n)
    untreated = 1 + 2 * np.sign(W[:, 0] * W[:, 1]) + rng.standard_normal(n)
    return {"Y": np.maximum(untreated + T * X.age / 40, 0), "T": T, "X": X, "W": W}


def fits():
    def fit(n=200, controls=True, fit_params=None, **params):
        data = {**sample(n), **({} if controls else {"W": None}), **(fit_params or {})}
        return CQCLearner(**{"cv": 2, "random_state": 0, "n_jobs": 1, **params}).fit(**data)

    return {
        "default": fit(900),
        "cached": fit(controls=False, fit_params={"cache_values": True}),
        "no X": fit(fit_params={"X": None}),
        "bootstrap": fit(model_final="linear", fit_params={"inference": BootstrapInference(2)}),
        "averaged": fit(model_final="shift", fold_agg="average", solver=Adam()),
        "kernel": fit(model_distribution="kernel", model_final="spline", controls=False),
        **{name: fit(model_final=name, controls=False) for name in ("fourier", "mlp", "boosting")},
        "paper": paper_recipe(model_propensity="auto", random_state=0).fit(**sample(200)),
    }


def design_fits():
    data, rng = sample(400), np.random.default_rng(1)
    marked, settings = rng.random(400) < 0.6, {"cv": 2, "random_state": 0, "n_jobs": 1}
    data, taken = data | {"cache_values": True}, marked * (rng.random(400) < 0.8)
    return {
        "censored": CQCLearner(**settings).fit(**data, event=marked | (data["Y"] < 3)),
        "instrument": CQCIV(**settings).fit(**data | {"T": taken}, Z=marked),
        "before and after": CQCDiD(**settings).fit(**data, post=marked),
    }


def design_answers(fit):
    found = [answers(fit), fit.effect_table(quantile=0.5)]
    found += [fit.instrument_table().stderr] if isinstance(fit, CQCIV) else []
    found += [fit.tie_bounds()] if isinstance(fit, CQCDiD) else []
    return np.concatenate([np.ravel(values) for values in found])


def answers(learner):
    X = QUERY if len(learner.feature_names_in_) else None
    found = [learner.comparator(X, y0=[[0, 2]]), learner.effect(X, quantile=0.7), learner.effect(X)]
    found += [learner.comparator(X, y0=2, T0=1, T1=0), learner.ate_, learner.nuisance_scores_]
    if "inference='bootstrap'" not in str(learner.summary()):
        found += [learner.effect_interval(X, quantile=0.7), learner.ate_interval(X)]
    return np.concatenate([np.ravel(values) for values in found])


def more_fits():
    """The kinds in `format-1-more.joblib`, and what else a user may keep."""
    estimate = writer.dowhy_estimate()
    model = CausalModel(writer.sample(), treatment="T", outcome="Y", common_causes=["w"])
    refutations = {
        name: model.refute_estimate(
            estimate.target_estimand, estimate, method_name=name, random_seed=0, **options
        )
        for name, options in REFUTERS.items()
    }
    return {
        "learners": writer.learners(),
        "baselines": writer.baseline_fits(),
        "dowhy": {"median": estimate},
        "refutations": refutations,
    }


def questioned_fits():
    """Fits that are stored with their answer to every kind of question."""
    rng, X, x, W = kinds.covariates(600, discrete=False)
    T, post = rng.random((2, 600)) < 0.5
    Y, settings = W[:, 0] + rng.standard_normal(600) + T * post * x, kinds.SETTINGS
    # The others are made in ways that only their release had.
    skipped = ("before_and_after", "fit_dataset")
    made = {name: make() for name, (make, _) in kinds.KINDS.items() if not name.startswith(skipped)}
    return made | {
        "before_and_after, continuous X": CQCDiD(**settings).fit(
            Y, T, post=post, X=X, W=W, groups=kinds.clusters(600)
        ),
        "before_and_after, discrete X": CQCDiD(**settings).fit(Y.round(), T, post=post, X=X > 0.5),
        "linear": kinds.unconfounded(False, model_final="linear"),
        "fit_dataset": from_parquet(),
    }


def from_parquet():
    data = sample(8000)
    with tempfile.TemporaryDirectory() as folder:
        data["X"].assign(y=data["Y"], t=data["T"]).to_parquet(path := f"{folder}/rows.parquet")
        learner = CQCLearner(**kinds.SETTINGS)
        return learner.fit_dataset(path, Y="y", T="t", X="age", sample_rows=5000)


def dose_fits():
    rng, X, x, W = kinds.covariates(600, discrete=False)
    dose = W[:, 0] / 2 + rng.standard_normal(600)
    Y, rows = (
        W[:, 0] + dose * x + rng.standard_normal(600),
        {"X": X, "W": W, "groups": kinds.clusters(600)},
    )
    return {
        "dose": CQCDose(**kinds.SETTINGS).fit(Y, dose, **rows),
        "shift": CQCShift(shift=0.5, **kinds.SETTINGS).fit(Y, dose, **rows),
    }


def dose_answers(fit):
    X, arms = {"age": [0.3, 0.7]}, {"T0": -0.5, "T1": 0.5} if isinstance(fit, CQCDose) else {}
    tables = [fit.effect_table(X, **at, **arms) for at in ({"y0": 0}, {"quantile": 0.7}, {})]
    return np.concatenate([questions.as_numbers(table) for table in tables])


def event_fits():
    rng, X, x, W = kinds.covariates(900, discrete=False)
    quarters = pd.period_range("2020Q1", periods=4, freq="Q")
    start, time = rng.integers(1, 4, 900), rng.integers(3, size=900)
    Y = np.round(W[:, 0] + time + (time >= start) * x + rng.standard_normal(900), 1)
    rows = {"cohort": quarters[start], "time": quarters[time], "X": X, "W": W}
    return {"staggered": CQCEventStudy(**kinds.SETTINGS).fit(Y, **rows, cache_values=True)}


def event_answers(fit):
    tables = [fit.event_table({"age": [0.3]}, quantile=0.7), fit.cohort_table(uniform=True)]
    numbers = [table[["effect", "lower", "upper"]].to_numpy().ravel() for table in tables]
    pvalue = fit.test_hypothesis("no_pre_trend").pvalue
    return np.r_[np.concatenate(numbers), pvalue, fit.tie_bounds(alpha=0.05)]


def refutation_answers(refutation):
    assert refutation.plot(Figure().add_subplot()).has_data()
    return np.ravel(refutation.new_effect)


ANSWERS = {"fits": answers, "designs": design_answers, "refutations": refutation_answers}
ANSWERS |= writer.ANSWERS | {"doses": dose_answers, "events": event_answers}
ANSWERS |= {"questioned": questions.ask_everything}
REFUTERS = {"cqc_placebo_refuter": {"num_simulations": 2}, "cqc_sensitivity": {}}


def load(name):
    """{kind: {name: (fit, answers)}}. The first file has only one kind, and does not name it."""
    stored, corrected = joblib.load(STORED / name), STORED / f"{Path(name).stem}-corrected.json"
    for kind, of_kind in (json.loads(corrected.read_text()) if corrected.exists() else {}).items():
        for label, answers in of_kind.items():
            fit, earlier = stored[kind][label]
            stored[kind][label] = fit, earlier | answers if kind == "questioned" else answers
    return {"fits": stored} if name == "format-1.joblib" else stored


def check_answers(stored):
    for kind, of_kind in stored.items():
        for name, (fitted, expected) in of_kind.items():
            if kind == "questioned":
                questions.check(fitted, expected, name)
                continue
            found = ANSWERS[kind](fitted)
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4, err_msg=name)


def missing_fields(stored):
    """The declared fields that some loaded record of ours has neither a value nor a default for."""
    missing = set()

    class Visitor(pickle.Pickler):
        def reducer_override(self, item):
            if dataclasses.is_dataclass(item) and not isinstance(item, type):
                fields = (field.name for field in dataclasses.fields(item))
                missing.update((type(item), name) for name in fields if not hasattr(item, name))
            return (
                (dict, (vars(item),))
                if isinstance(item, CQCLearner | CQCIV | CQCDiD)
                else NotImplemented
            )

    Visitor(io.BytesIO()).dump(stored)
    return missing


def check_refits(stored):
    if "fits" in stored:
        cached = stored["fits"]["cached"][0]
        lower, upper = cached.effect_bounds(QUERY, y0=2, strength=2)
        assert (lower < upper).all()
        assert len(cached.set_params(model_final="linear").refit_final().coefficients()) == 3
    for name, (fit, _) in stored.get("designs", {}).items():
        assert np.isfinite(fit.refit_final().effect(QUERY, quantile=0.5)).all(), name
    for name, (learner, _) in stored.get("learners", {}).items():
        assert np.isfinite(writer.learner_answers(learner.refit_final())).all(), name


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FILES)
def test_every_released_format_opens_with_its_answers(name):
    stored = load(name)
    assert missing_fields(stored) == set()
    check_answers(stored)
    check_refits(stored)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FILES)
def test_old_fits_are_stored_again_without_naming_a_module(name, tmp_path):
    stored = load(name)
    assert b"econml_cqc." not in pickle.dumps(stored)
    joblib.dump(stored, tmp_path / "again")
    assert b"econml_cqc." not in (tmp_path / "again").read_bytes()
    again = joblib.load(tmp_path / "again")
    check_answers(again)
    check_refits({kind: of_kind for kind, of_kind in again.items() if kind == "fits"})


@pytest.mark.filterwarnings("ignore")
def test_a_format_1_fit_has_a_balance_table_only_once_refitted():
    cached = load("format-1.joblib")["fits"]["cached"][0]
    assert "balance=None" in repr(cached.diagnostics_)
    with pytest.raises(ValueError, match="did not measure balance.*refit_final"):
        cached.balance_table()
    assert list(cached.refit_final().balance_table().index) == [
        "age",
        "region_north",
        "region_south",
    ]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("two_repeats_at_most")
@pytest.mark.parametrize("questioned", [False, pytest.param(True, marks=pytest.mark.study)])
def test_new_fits_of_every_kind_hold_only_declared_records(questioned, tmp_path, monkeypatch):
    held, stored_name = set(), names.stored_name
    monkeypatch.setattr(names, "stored_name", lambda item: held.add(item) or stored_name(item))
    write(tmp_path / "new", compress=0, questioned=questioned)
    declared = json.loads((STORED / f"records-{storage.FORMAT_VERSION}.json").read_text())
    missing = " ".join(sorted({names.name_of(item) for item in held} - declared.keys()))
    assert len(held) > 80
    assert not missing, f"Run `python tests/stored_fits/test_records.py {missing}`."
    assert b"econml_cqc." not in (tmp_path / "new").read_bytes()
    check_answers(joblib.load(tmp_path / "new"))


def write(path, compress, questioned=True):
    """The questioned fits hold every design too, and take far longer to answer."""
    designs = {"questioned": questioned_fits()} if questioned else {"designs": design_fits()}
    made = {"fits": fits(), **designs, "doses": dose_fits(), "events": event_fits(), **more_fits()}
    held = {type(fit).__name__ for of_kind in made.values() for fit in of_kind.values()}
    public = (getattr(econml_cqc, name) for name in econml_cqc.__all__)
    estimators = {c.__name__ for c in public if isinstance(c, type) and issubclass(c, BaseCQC)}
    assert estimators <= held, f"Add a fit of {estimators - held} to those that are written here."
    stored = {
        kind: {name: (fit, ANSWERS[kind](fit)) for name, fit in of_kind.items()}
        for kind, of_kind in made.items()
    }
    with open(path, "xb") as file:
        joblib.dump(stored, file, compress)


@pytest.mark.filterwarnings("ignore")
def test_a_new_process_gives_identical_results(tmp_path):
    learner = CQCLearner(random_state=0).fit(**sample(900))
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(learner))
    code = (
        "import pickle; learner = pickle.load(open('fit.pickle', 'rb'));"
        f"pickle.dump(learner.effect_interval({QUERY}, y0=2, uniform=True), open('out', 'wb'))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    found = pickle.loads((tmp_path / "out").read_bytes())
    np.testing.assert_array_equal(found, learner.effect_interval(QUERY, y0=2, uniform=True))


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        stored = pickle.dumps(CQCLearner())
    with pytest.raises(ValueError, match="Upgrade econml-cqc"):
        pickle.loads(stored)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(STORED / f"format-{storage.FORMAT_VERSION}.joblib", ("lzma", 6))
