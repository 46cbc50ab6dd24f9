"""How `format-2-more.joblib` was written. It needs release ca73b3b first on the path.

The file holds the kinds of fit that the earlier files lack, each with its answer to every question
in `questions.py`. Under "earlier" are that release's answers for the fits in those earlier files.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from econml.inference import BootstrapInference
from questions import ask_everything, learners_in
from scipy.special import expit

from econml_cqc import CQCIV, CQCDiD, CQCLearner

HERE = Path(__file__).parent
EARLIER = "format-1", "format-1-more", "format-2", "format-2-designs"
SETTINGS = {"cv": 2, "random_state": 0, "n_jobs": 1}


def covariates(n, discrete):
    """A generator, X, the one number in X that the effect follows, and W."""
    rng = np.random.default_rng(n)
    x = 1.0 * (rng.random(n) < 0.5) if discrete else rng.random(n)
    X = pd.DataFrame({"region": np.where(x, "north", "south")} if discrete else {"age": x})
    return rng, X, x, rng.standard_normal((n, 1))


def clusters(n):
    """A fit keeps errors for each cluster, so few of them make the file small."""
    return np.arange(n) % 30


def unconfounded(discrete, n=200, fit_params=None, **params):
    rng, X, x, W = covariates(n, discrete)
    T = rng.random(n) < expit(W[:, 0] / 2)
    Y = W[:, 0] + rng.standard_normal(n) * (1 + T / 2) + T * x
    fit_params = {"cache_values": True, **(fit_params or {})}
    return CQCLearner(**SETTINGS, **params).fit(Y, T, X=X, W=W, **fit_params)


def censored(discrete, n=400, spread=0.0):
    rng, X, x, W = covariates(n, discrete)
    T = rng.random(n) < expit(W[:, 0] / 2)
    noise = rng.standard_normal(n) * np.exp(spread * W[:, 0]) / 2
    time, end = np.exp(W[:, 0] / 4 + noise + T * x / 2), rng.uniform(0.3, 4, n)
    rows = {"X": X, "W": W, "event": time <= end, "cache_values": not spread}
    return CQCLearner(**SETTINGS).fit(np.minimum(time, end), T, groups=clusters(n), **rows)


def instrument(discrete, n=500):
    rng, X, x, W = covariates(n, discrete)
    Z, eager = rng.random(n) < 0.5, rng.standard_normal(n)
    T = eager > np.where(Z, -1.2, 1.5)
    Y = eager / 2 + W[:, 0] / 2 + rng.standard_normal(n) + T * (1 + x)
    return CQCIV(**SETTINGS).fit(Y, T, Z=Z, X=X, W=W, groups=clusters(n), cache_values=True)


def before_and_after(discrete, n=600):
    """With discrete X the outcome is tied, so that `tie_bounds` has a width. With continuous X, the
    ranks that have an answer come from a classifier."""
    rng, X, x, W = covariates(n, discrete)
    T, post = rng.random((2, n)) < 0.5
    Y = (W[:, 0] / 2 + rng.standard_normal(n) + 0.8 * T) * (1 + post / 4) + T * post * x
    Y, groups = (Y.round(), clusters(n)) if discrete else (Y, None)
    learner = CQCDiD(**SETTINGS).fit(Y, T, post=post, X=X, W=W, groups=groups, cache_values=True)
    if discrete:
        assert np.ptp(learner.tie_bounds()) > 0
    else:
        assert hasattr(learner._fit.comparators[0, 1].limits.outside[1], "predict_proba")
    return learner


def with_effect(effect, n, columns):
    rng = np.random.default_rng(0)
    X, T = rng.random((n, columns)), rng.random(n) < 0.5
    Y = rng.standard_normal(n) / 2 + T * effect(*X.T)
    return CQCLearner(**SETTINGS).fit(Y, T, X=X, groups=np.arange(n) % 100)


def counts_in_clusters(n=600):
    """Three arms, weights, and a level of X that is too rare to be a cell."""
    rng = np.random.default_rng(0)
    region, T = rng.choice(["a", "b", "c"], n, p=[0.46, 0.08, 0.46]), rng.integers(3, size=n)
    rows = {"X": pd.DataFrame({"region": region}), "groups": rng.integers(60, size=n)}
    Y = rng.poisson(2 + T * (region == "a"))
    return CQCLearner(**SETTINGS).fit(Y, T, sample_weight=rng.uniform(0.5, 2, n), **rows)


def from_parquet(n=20_000):
    if os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER") != "0":
        sys.exit("Set the variables that keep Ray on this machine; see tests/distributed.")
    import ray

    rng, X, x, W = covariates(n, False)
    T = rng.random(n) < expit(W[:, 0] / 2)
    frame = X.assign(w=W[:, 0], t=T, y=W[:, 0] + rng.standard_normal(n) + T * x, g=clusters(n))
    ray.init("local", num_cpus=1, object_store_memory=2**28, include_dashboard=False)
    try:
        with tempfile.TemporaryDirectory() as folder:
            frame.to_parquet(path := f"{folder}/rows.parquet")
            columns = {"Y": "y", "T": "t", "X": "age", "W": "w", "groups": "g"}
            return CQCLearner(**SETTINGS).fit_dataset(path, **columns, sample_rows=n // 4)
    finally:
        ray.shutdown()


def terms(learner):
    return [type(term).__name__ for term, *_ in learner._fit.comparators[0, 1].features.derived]


def n_cells(learner):
    cells = learner._fit.comparators[0, 1].cells
    return len(cells.cells) if cells else 0


def has_spread(learner):
    return all(model.spread is not None for model in learner.models_distribution[0][0])


def went_through_passes(learner):
    """Every row was counted, and the nuisances saw only a sample."""
    diagnostics = learner.diagnostics_
    return diagnostics.arm_sizes.sum() == 20_000 and diagnostics.rank_counts.sum() < 15_000


# Each kind of fit: how it is made, and how to tell that it is of that kind.
KINDS = {
    "box": (
        lambda: with_effect(lambda a, b: 3 * (a > 0.5) * (b > 0.4), 600, 2),
        lambda learner: "Box" in terms(learner),
    ),
    "boosted trees": (
        lambda: with_effect(lambda a, b: 3 * np.sin(14 * a) * np.sin(14 * b), 3000, 2),
        lambda learner: "Boosted" in terms(learner),
    ),
    "modelled spread": (lambda: censored(False, 1000, spread=0.6), has_spread),
    **{
        f"{design.__name__}, {'discrete' if discrete else 'continuous'} X": (
            lambda design=design, discrete=discrete: design(discrete),
            lambda learner, discrete=discrete: n_cells(learner) == 2 * discrete,
        )
        for design in (unconfounded, censored, instrument, before_and_after)
        for discrete in (False, True)
    },
    "counts in clusters": (counts_in_clusters, lambda learner: n_cells(learner) == 2),
    "bootstrap": (
        lambda: unconfounded(False, 120, {"inference": BootstrapInference(3)}),
        lambda learner: len(learner._fit.replicates) == 3,
    ),
    "fit_dataset": (from_parquet, went_through_passes),
}


def made(name):
    make, is_of_its_kind = KINDS[name]
    learner = make()
    assert is_of_its_kind(learner), name
    return learner, ask_everything(learner)


def earlier_answers():
    return {
        (file, *key): ask_everything(learner)
        for file in EARLIER
        for key, learner in learners_in(joblib.load(HERE / f"{file}.joblib")).items()
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    stored = {"questioned": {name: made(name) for name in KINDS}, "earlier": earlier_answers()}
    with open(HERE / "format-2-more.joblib", "xb") as file:
        joblib.dump(stored, file, ("lzma", 6))
