"""Registration, pickles and worker processes."""

import pickle
import subprocess
import sys

import pandas as pd
import pytest
from dowhy import causal_estimators, causal_refuters, interpreters
from joblib.externals.loky import get_reusable_executor

from econml_cqc import CQCEstimator
from econml_cqc.dowhy_plugin import register

OURS = {
    "cqc_placebo_refuter": {},
    "cqc_planted_effect_refuter": {},
    "cqc_calibration_refuter": {},
    "cqc_negative_control_refuter": {"negative_outcome": "earlier"},
    "cqc_sensitivity": {},
}

NEW_PROCESS = """
import pickle, sys
import dowhy

def functions():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("dowhy")]
    owners = modules + [v for m in modules for v in vars(m).values() if isinstance(v, type)]
    return {(id(o), k): v for o in owners for k, v in vars(o).items() if callable(v)}

before = functions()
model, estimand, estimate, refutation = pickle.load(sys.stdin.buffer)
after = functions()
assert all(after[key] is value for key, value in before.items()), "a DoWhy function was replaced"
again = model.refute_estimate(estimand, estimate, "cqc_calibration_refuter", random_seed=0)
assert again.table.equals(refutation.table)
print(repr(estimate.get_confidence_intervals()))
"""


def test_registering_again_changes_nothing():
    packages = (causal_estimators, causal_refuters, interpreters)
    before = [list(package.__path__) for package in packages]
    register()
    assert [list(package.__path__) for package in packages] == before
    assert causal_estimators.get_class_object("cqc_estimator") is CQCEstimator
    for name in OURS:
        assert causal_refuters.get_class_object(name).__module__.startswith("econml_cqc.")


def test_a_pickle_opens_in_a_process_that_never_imported_us(sound):
    refutation = sound.refute("cqc_calibration_refuter")
    stored = pickle.dumps((sound.model, sound.estimand, sound.estimate, refutation))
    result = subprocess.run([sys.executable, "-c", NEW_PROCESS], input=stored, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
    assert result.stdout.decode().strip() == repr(sound.estimate.get_confidence_intervals())


@pytest.fixture(scope="module")
def run(small, analyse):
    """After unpickling, and with a target function, which only cloudpickle can send."""
    run = analyse(small, modifiers=(), params={"quantile": 0.25})
    stored = pickle.dumps((run.model, run.estimand, run.estimate))
    run.model, run.estimand, run.estimate = pickle.loads(stored)
    run.estimate = run.model.estimate_effect(
        run.estimand, "backdoor.cqc", fit_estimator=False, target_units=lambda d: d["w"] < 1
    )
    yield run
    get_reusable_executor().shutdown(wait=False)


class TestWorkers:
    @pytest.mark.study
    @pytest.mark.parametrize("name", OURS)
    def test_n_jobs_never_changes_our_result(self, run, name):
        one, two = (run.refute(name, num_simulations=2, n_jobs=n, **OURS[name]) for n in (1, 2))
        pd.testing.assert_frame_equal(one.table, two.table, check_exact=True)
        assert one.verdict == two.verdict

    @pytest.mark.parametrize(
        "name",
        [
            "placebo_treatment_refuter",
            "random_common_cause",
            "data_subset_refuter",
            "bootstrap_refuter",
        ],
    )
    def test_dowhys_refuters(self, run, name):
        # DoWhy's seed does not reach its workers, so the margin is several standard errors.
        expected = 0 if "placebo" in name else run.estimate.value
        refutation = run.refute(name, num_simulations=2, n_jobs=2)
        assert refutation.new_effect == pytest.approx(expected, abs=0.8)

    def test_the_seed_matters(self, run):
        tables = [run.refute("cqc_calibration_refuter", random_seed=s).table for s in (0, 1)]
        assert not tables[0].equals(tables[1])
