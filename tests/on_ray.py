"""Run by test_parallel.py, in a process whose settings keep Ray on this machine."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import ray
from dowhy import CausalModel
from econml.inference import BootstrapInference
from sklearn.linear_model import LogisticRegression

from econml_cqc import CQCLearner, datasets

if os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER") != "0":
    sys.exit("Run this through tests/test_parallel.py.")

DRIVER, MARKER = os.getpid(), Path(sys.argv[1]) / "killed"
data = datasets.make("kinked", 600, random_state=0)


class KillsItsFirstWorker(LogisticRegression):
    def fit(self, X, y, sample_weight=None):
        if os.getpid() != DRIVER and not MARKER.exists():
            MARKER.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().fit(X, y, sample_weight)


def intervals(use_ray):
    learner = CQCLearner(
        model_propensity=KillsItsFirstWorker(),
        cv=2,
        mc_iters=2,
        random_state=0,
        n_jobs=1,
        use_ray=use_ray,
    )
    learner.fit(data.Y, data.T, X=data.X, inference=BootstrapInference(3))
    return learner.effect_interval(data.X[:20], y0=1)


def placebo_effect(use_ray):
    frame = pd.DataFrame({"y": data.Y, "t": data.T, "w": data.X[:, 0]})
    model = CausalModel(frame, "t", "y", common_causes=["w"])
    estimand = model.identify_effect()
    params = {"init_params": {"random_state": 0, "cv": 2, "use_ray": use_ray}}
    estimate = model.estimate_effect(estimand, "backdoor.cqc", method_params=params)
    refuter = {"method_name": "cqc_placebo_refuter", "num_simulations": 20, "random_seed": 0}
    return model.refute_estimate(estimand, estimate, **refuter).new_effect


try:
    np.testing.assert_allclose(intervals(True), intervals(False), rtol=1e-9)  # this starts Ray
    assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
    assert MARKER.exists()
    np.testing.assert_allclose(placebo_effect(True), placebo_effect(False), rtol=1e-9)
    print("Ray agrees")
finally:
    ray.shutdown()
