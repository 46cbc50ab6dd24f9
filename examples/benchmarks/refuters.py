"""How often does each refuter refute a sound analysis, and how often an unsound one?

Every run draws new data and uses each refuter's default settings, at the 5% level. An unsound
analysis gets a quarter of the runs.

    python examples/benchmarks/refuters.py [--runs 60] [--slow-runs 20] [--jobs 1] [--quick]
"""

import argparse
import warnings

import networkx as nx
import numpy as np
import pandas as pd
from dowhy import CausalModel
from joblib import Parallel, delayed
from scipy.special import expit
from scipy.stats import binomtest
from sklearn.dummy import DummyClassifier, DummyRegressor

from econml_cqc import CQCWarning

BLIND = {"model_propensity": DummyClassifier(), "model_distribution": DummyRegressor()}
# For each refuter: the fault it is there to catch, the learner's arguments, the confounders.
FAULTS = {
    "cqc_placebo_refuter": ("constant nuisance models", BLIND, ["x", "w"]),
    "cqc_planted_effect_refuter": ("constant nuisance models", BLIND, ["x", "w"]),
    "cqc_calibration_refuter": ("a straight model", {"model_final": "linear"}, ["x", "w"]),
    "cqc_negative_control_refuter": ("w omitted", {}, ["x"]),
}
# These two refit 20 times a run, and the others only 3 or 5 times.
SLOW = ("cqc_placebo_refuter", "cqc_planted_effect_refuter")


def simulate(n, zeros, seed):
    """x and w confound, and the comparator has a kink. `earlier` is a negative control."""
    rng = np.random.default_rng(seed)
    x, w = rng.random(n), rng.standard_normal(n)
    t = (rng.random(n) < expit(2 * x - 1 + 0.8 * w)).astype(int)
    untreated, earlier = 2 * x + 0.6 * w + 0.8 * rng.standard_normal((2, n))
    y = np.where(t == 1, untreated + 0.5 * x + 2 * np.maximum(untreated - 1, 0), untreated)
    if zeros:  # the floors leave 30% of each outcome at zero
        y, earlier = np.maximum(y - 0.47, 0), np.maximum(earlier - 0.39, 0)
    return pd.DataFrame({"y": y, "t": t, "x": x, "w": w, "earlier": earlier})


def p_value(refuter, sound, zeros, n, seed, options):
    _, settings, confounders = ("", {}, ["x", "w"]) if sound else FAULTS[refuter]
    graph = nx.DiGraph([("t", "y"), *((name, end) for name in confounders for end in "ty")])
    model = CausalModel(simulate(n, zeros, seed), "t", "y", graph=graph)
    estimand = model.identify_effect()
    if refuter == "cqc_negative_control_refuter":
        options = {**options, "negative_outcome": "earlier"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CQCWarning)
        estimate = model.estimate_effect(
            estimand,
            method_name="backdoor.cqc",
            effect_modifiers=["x"],
            method_params={"init_params": {"random_state": seed, "n_jobs": 1, **settings}},
        )
    refutation = model.refute_estimate(estimand, estimate, refuter, random_seed=seed, **options)
    return refutation.refutation_result["p_value"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=60, help="of calibration and negative control")
    parser.add_argument("--slow-runs", type=int, default=20, help="of placebo and planted effect")
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", choices=list(FAULTS), nargs="+", default=list(FAULTS))
    parser.add_argument("--quick", action="store_true", help="one small run each: a smoke test")
    arguments = parser.parse_args()
    n, options = (300, {"num_simulations": 2}) if arguments.quick else (arguments.rows, {})

    print("| refuter | analysis | outcome | refuted | 95% interval |")
    print("|---|---|---|---|---|")
    for refuter in arguments.only:
        for sound, zeros in ((True, False), (True, True), (False, False), (False, True)):
            runs = arguments.slow_runs if refuter in SLOW else arguments.runs
            runs = 1 if arguments.quick else max(runs // (1 if sound else 4), 1)
            p_values = Parallel(arguments.jobs)(
                delayed(p_value)(refuter, sound, zeros, n, seed, options) for seed in range(runs)
            )
            refuted = int((np.array(p_values) <= 0.05).sum())
            low, high = binomtest(refuted, runs).proportion_ci()
            print(
                f"| `{refuter}` | {'sound' if sound else FAULTS[refuter][0]} "
                f"| {'30% zeros' if zeros else 'continuous'} | {refuted} of {runs} "
                f"| {low:.0%} to {high:.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
