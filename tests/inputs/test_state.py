"""A call changes nothing but the learner, and may come from any thread or process."""

import logging
import os
import pickle
import random
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone, get_config
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import PolynomialFeatures
from threadpoolctl import threadpool_info

from econml_cqc import CQCLearner

N = 300
rng = np.random.default_rng(0)
X, W = rng.normal(size=(N, 2)), rng.normal(size=(N, 1))
T = rng.integers(0, 2, N)
Y = X[:, 0] + W[:, 0] + T + rng.normal(size=N)


def fit(seed=0, **settings):
    return CQCLearner(random_state=seed, cv=2, **settings).fit(Y, T, X=X, W=W)


def ask(learner):
    return np.stack([learner.effect(X), *learner.effect_interval(X, quantile=0.3)])


def test_inputs_and_model_objects_are_unchanged():
    models = {
        "model_propensity": LogisticRegression(),
        "model_distribution": Ridge(),
        "featurizer": PolynomialFeatures(2, include_bias=False),
    }
    arrays = {"Y": Y, "T": T, "X": X, "W": W, "sample_weight": 1.0 + T, "groups": np.arange(N) // 2}
    arrays = {name: values.copy() for name, values in arrays.items()}
    y0 = Y.copy()
    before = pickle.dumps((models, arrays, y0))
    learner = CQCLearner(random_state=0, **models).fit(**arrays, cache_values=True)
    learner.effect_interval(arrays["X"], y0=y0)
    learner.score(*(arrays[name] for name in "YTXW"))
    learner.refit_final()
    assert pickle.dumps((models, arrays, y0)) == before
    assert all(values.flags.writeable for values in arrays.values())


def test_changing_the_inputs_afterwards_does_not_change_the_fit():
    arrays = {"Y": Y.copy(), "T": T.copy(), "X": X.copy(), "W": W.copy()}
    learner = CQCLearner(random_state=0, cv=2).fit(**arrays, cache_values=True)
    expected = ask(learner)
    for values in arrays.values():
        values[:] = 0
    assert_array_equal(ask(learner), expected)
    learner.refit_final()
    assert_allclose(ask(learner), expected, rtol=1e-9)


def test_a_stored_fit_holds_rows_only_on_request():
    for cache_values in (False, True):
        learner = CQCLearner(random_state=0, cv=2).fit(Y, T, X=X, W=W, cache_values=cache_values)
        stored = pickle.dumps(learner)
        # Single values may be kept as percentiles; a row of X or a run of a column may not.
        assert any(row.tobytes() in stored for row in X) == cache_values
        assert (Y[:4].tobytes() in stored) == (W[:4].tobytes() in stored) == cache_values


def global_state():
    root = logging.getLogger()
    return {
        "numpy seed": pickle.dumps(np.random.get_state()),  # noqa: NPY002
        "python seed": random.getstate(),
        "warning filters": list(warnings.filters),
        "logging": (root.level, list(root.handlers), root.manager.disable),
        "thread counts": {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()},
        "threads": set(threading.enumerate()),
        "environment": dict(os.environ),
        "numpy errors": np.geterr(),
        "scikit-learn": get_config(),
    }


@pytest.mark.parametrize("seed", [0, None])
def test_global_state_is_as_it_was(seed):
    ask(fit())  # libraries that load on first use may set themselves up
    before = global_state()
    learner = fit(seed)
    ask(learner)
    learner.effect_interval(X[:5], y0=0.0, uniform=True)
    learner.test_hypothesis("no_effect")
    assert global_state() == before


def failing(error):
    def fail(*_):
        raise error

    class Classifier(LogisticRegression):
        fit = fail

    class Featurizer(PolynomialFeatures):
        transform = fail

    return {"nuisances": {"model_propensity": Classifier()}, "final": {"featurizer": Featurizer()}}


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("stage", ["nuisances", "final"])
def test_an_interrupted_fit_leaves_the_earlier_one(stage, error):
    learner = fit()
    expected, before = ask(learner), global_state()
    learner.set_params(**failing(error)[stage])
    with pytest.raises(error):
        learner.fit(5 * Y, T + 3, X=pd.DataFrame({"other": W[:, 0]}))
    assert_array_equal(ask(learner), expected)
    assert global_state() == before


def test_a_refused_fit_leaves_the_learner_as_it_was():
    learner, unfitted = fit(), CQCLearner()
    expected = ask(learner)
    for each in (learner, unfitted):
        with pytest.raises(ValueError, match="limit is 12 arms"):
            each.fit(Y, np.arange(len(Y)) % 13, X=W)
    assert_array_equal(ask(learner), expected)
    with pytest.raises(NotFittedError):
        unfitted.effect(X)


def test_fits_and_queries_from_several_threads():
    expected = [ask(fit(seed)) for seed in range(4)]
    shared, before = fit(), global_state()
    with ThreadPoolExecutor(4) as pool:
        fits = pool.map(lambda seed: ask(fit(seed)), range(4))
        queries = pool.map(ask, [shared] * 8)
        assert_array_equal(list(fits), expected)
        assert_array_equal(list(queries), [expected[0]] * 8)
    assert global_state() == before


def test_fits_and_queries_in_joblib_workers():
    learner = fit()

    def work(learner, Y, T, X, W):
        return clone(learner).fit(Y, T, X=X, W=W), learner.effect(X)

    # With no size threshold, joblib hands the worker every array as a read-only memory map.
    parallel = joblib.Parallel(n_jobs=2, max_nbytes=0)
    ((refitted, effect),) = parallel([joblib.delayed(work)(learner, Y, T, X, W)])
    assert_array_equal(ask(refitted), ask(learner))
    assert_array_equal(effect, learner.effect(X))


FORK = """
import os, signal
import numpy as np
from econml_cqc import CQCLearner

rng = np.random.default_rng(0)
X, T = rng.normal(size=(3000, 2)), rng.integers(0, 2, 3000)
Y = np.sin(3 * X[:, 0]) + T + rng.normal(size=3000)
learner = CQCLearner(random_state=0, cv=2, n_jobs=2).fit(Y, T, X=X)
expected = learner.effect(X)
if os.fork() == 0:
    signal.alarm(30)  # a deadlocked child ends itself
    same = np.array_equal(learner.effect(X), expected)
    same &= np.array_equal(learner.fit(Y, T, X=X).effect(X), expected)
    os._exit(0 if same else 1)
raise SystemExit(os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forking is only sound on Linux")
def test_fits_and_queries_after_a_fork():
    # In a process of its own, as other tests leave OpenMP threads behind in this one.
    result = subprocess.run([sys.executable, "-c", FORK], capture_output=True, timeout=300)
    assert result.returncode == 0, result.stderr.decode()
