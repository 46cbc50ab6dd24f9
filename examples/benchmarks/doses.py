"""Coverage, bias, error and speed of `CQCDose` and `CQCShift`.

    python examples/benchmarks/doses.py coverage --estimator shift --runs 100
    python examples/benchmarks/doses.py coverage --estimator dose --wrong outcome
    python examples/benchmarks/doses.py accuracy
    python examples/benchmarks/doses.py streamed --rows 100000 --runs 5
    python examples/benchmarks/doses.py speed

x is uniform, w is standard normal, and Y = w + (1 + x)·sin A + (1 + 0.3·σ(A))·e.
"""

import argparse
import tempfile
import time
import warnings
from functools import cache

import numpy as np
import pandas as pd
from econml.dml import LinearDML
from lightgbm import LGBMRegressor
from scipy.optimize import brentq
from scipy.special import expit, gammaincinv, ndtr, ndtri
from scipy.stats import qmc
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.preprocessing import SplineTransformer

import econml_cqc

SHIFT, LEVELS, PLACES = 0.5, [0.1, 0.5, 0.9], [0.2, 0.5, 0.8]
QUESTIONS = np.array(["mean", *(f"quantile {level}" for level in LEVELS), "y0 0", "y0 1"])
DOSES = {"normal": [-1.5, -0.75, 0, 0.75, 1.5], "gamma": [0.5, 1, 1.5, 2.5, 3.5]}
DOSES["zeros"] = [0, 0.75, 1.5, 2.5, 3.5]
WRONG = {
    "neither": {},
    "outcome": {"model_distribution": DummyRegressor()},
    "dose": {"model_propensity": DummyClassifier()},
}
TRUTH_ROWS = 2**15


def dose_at(kind, w, uniforms):
    if kind == "normal":
        return 0.5 * w + ndtri(uniforms[0])
    positive = gammaincinv(3, uniforms[0]) * np.exp(0.25 * w) / 2
    return positive if kind == "gamma" else positive * (uniforms[1] > expit(-0.93 - 0.7 * w))


def law(x, w, dose):
    """The mean and the standard deviation of Y."""
    return w + (1 + x) * np.sin(dose), 1 + 0.3 * expit(dose) + 0 * w


def draw(kind, n, rng):
    x, w = rng.random(n), rng.standard_normal(n)
    dose = dose_at(kind, w, rng.random((2, n)))
    return rng.normal(*law(x, w, dose)), dose, x[:, None], w


def quantile_of(mixture, level):
    return brentq(lambda t: ndtr((t - mixture[0]) / mixture[1]).mean() - level, -15, 15, xtol=1e-5)


@cache
def true_effects(kind, place, T0, T1):
    """For the mean, at the levels, and at y0 = 0 and 1. With no doses, the shift's."""
    uniforms = qmc.Sobol(4, seed=0).random(TRUTH_ROWS).T
    x, w = uniforms[0] if place is None else place, ndtri(uniforms[1])
    if T0 is None:
        T0 = dose_at(kind, w, uniforms[2:])
        T1 = T0 + SHIFT
    first, second = law(x, w, T0), law(x, w, T1)
    at_levels = [quantile_of(second, u) - quantile_of(first, u) for u in LEVELS]
    at_y0 = [quantile_of(second, ndtr((y - first[0]) / first[1]).mean()) - y for y in (0, 1)]
    return [np.mean(second[0] - first[0]), *at_levels, *at_y0]


def at_points(fit, kind, places, pairs):
    """A row for each question at each place and pair of doses."""
    asked = pd.DataFrame([(x, *pair) for x in places for pair in pairs], columns=["x", "T0", "T1"])
    X = None if places == [None] else asked[["x"]].to_numpy()
    doses = {} if pairs[0][0] is None else {"T0": asked.T0, "T1": asked.T1}
    truth = np.array([true_effects(kind, x, *pair) for x in places for pair in pairs])
    questions = [({}, [0]), ({"quantile": LEVELS}, [1, 2, 3]), ({"y0": [0, 1]}, [4, 5])]
    return pd.concat(
        fit.effect_table(X, **doses, **question).assign(
            truth=truth[:, columns].ravel(),
            question=np.tile(QUESTIONS[columns], len(asked)),
            x=np.repeat(asked.x.to_numpy(float, na_value=-1), len(columns)),
            T1=np.repeat(asked.T1.to_numpy(float, na_value=0), len(columns)),
        )
        for question, columns in questions
    )


def compared(estimator, kind):
    base = DOSES[kind][2 * (kind == "normal")]
    return [(base, a) for a in DOSES[kind] if a != base] if estimator == "dose" else [(None,) * 2]


def unfitted(estimator, seed, wrong="neither"):
    settings = {"random_state": seed, "n_jobs": 1, **WRONG[wrong]}
    if estimator == "dose":
        return econml_cqc.CQCDose(**settings)
    return econml_cqc.CQCShift(SHIFT, **settings)


def coverage(args):
    for kind in args.kinds:
        pairs, points, runs = compared(args.estimator, kind), [], []
        for seed in range(args.seed, args.seed + args.runs):
            rng = np.random.default_rng(seed)
            Y, T, X, W = draw(kind, args.rows, rng)
            new = unfitted(args.estimator, seed, args.wrong)
            fit = new.fit(Y, T, X=X, W=W)
            points += [at_points(fit, kind, places, pairs) for places in ([None], PLACES)]
            T0, T1 = pairs[-1]
            band = fit.effect_table(np.c_[PLACES], quantile=LEVELS, T0=T0, T1=T1, uniform=True)
            truth = np.ravel([true_effects(kind, place, T0, T1)[1:4] for place in PLACES])
            run = {"band": ((band.lower <= truth) & (truth <= band.upper)).all()}
            run["warned"] = bool(fit.warnings_)
            if args.size:
                null = new.fit(W + X[:, 0] + rng.standard_normal(args.rows), T, X=X, W=W)
                for name in ("no_effect", "pure_shift", "no_heterogeneity"):
                    run[name] = null.test_hypothesis(name).pvalue <= 0.05
            runs.append(run)
        report(kind, pd.concat(points), pd.DataFrame(runs))


def report(kind, points, runs):
    points["covered"] = (points.lower <= points.truth) & (points.truth <= points.upper)
    points["error"], points["whom"] = (
        points.effect - points.truth,
        np.where(points.x < 0, "all", "x"),
    )
    points["off_centre"] = (points.lower + points.upper) / 2 - points.truth
    each = points.groupby(["whom", "x", "T1", "question"]).agg(
        covered=("covered", "mean"),
        bias=("error", "mean"),
        off_centre=("off_centre", "mean"),
        sd=("error", "std"),
        se=("stderr", "mean"),
    )
    each["bias_in_se"], each["rmse"] = each.bias.abs() / each.se, np.hypot(each.bias, each.sd)
    each["centre_in_se"] = each.off_centre.abs() / each.se
    summary = each.groupby("whom").agg(
        covered=("covered", "mean"),
        worst=("covered", "min"),
        rmse=("rmse", "mean"),
        se=("se", "mean"),
        bias_in_se=("bias_in_se", "mean"),
        worst_bias=("bias_in_se", "max"),
        centre_in_se=("centre_in_se", "mean"),
        worst_centre=("centre_in_se", "max"),
    )
    print(f"\n{kind}: {runs.mean().round(3).to_dict()}\n{summary.round(3).to_string()}")
    print(each.groupby(["whom", "question"]).covered.mean().unstack().round(2).to_string())
    print("worst point:", each.covered.idxmin(), flush=True)


def accuracy(args):
    """Root mean square error of the mean effect against the middle dose, over the central 90%."""
    for kind in args.kinds:
        errors = []
        for seed in range(args.seed, args.seed + args.runs):
            Y, T, X, W = draw(kind, args.rows, np.random.default_rng(seed))
            trees = LGBMRegressor(verbose=-1, n_jobs=1)
            spline = SplineTransformer(include_bias=False)
            peer = LinearDML(
                model_y=trees,
                model_t=MultiOutputRegressor(trees),
                treatment_featurizer=spline,
                random_state=seed,
            )
            peer.fit(Y, T[:, None], X=X, W=W[:, None])
            ours = econml_cqc.CQCDose(random_state=seed).fit(Y, T, X=X, W=W)
            doses, x = np.meshgrid(
                np.quantile(T, np.linspace(0.05, 0.95, 19)), np.linspace(0.05, 0.95, 10)
            )
            asked = {
                "X": x.reshape(-1, 1),
                "T0": np.full((x.size, 1), np.median(T)),
                "T1": doses.reshape(-1, 1),
            }
            truth = (1 + x) * (np.sin(doses) - np.sin(np.median(T)))
            run = {}
            for name, fit in (("CQCDose", ours), ("LinearDML", peer)):
                error = fit.effect(**asked).reshape(x.shape) - truth
                run[name, "at x"], run[name, "averaged"] = (
                    np.mean(error**2),
                    np.mean(error.mean(0) ** 2),
                )
            curve = ours.effect_table(T0=np.median(T), T1=doses[0]).effect
            run["CQCDose", "everyone"] = np.mean((curve - truth.mean(axis=0)) ** 2)
            errors.append(run)
        print(kind, np.sqrt(pd.DataFrame(errors).mean()).round(3).to_dict(), flush=True)


def streamed_run(estimator, kind, rows, seed):
    """At each point: `fit_dataset`'s width over `fit`'s, and their distance in standard errors."""
    Y, T, X, W = draw(kind, rows, np.random.default_rng(seed))
    fits = [unfitted(estimator, seed).fit(Y, T, X=X, W=W), unfitted(estimator, seed)]
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/rows.parquet"
        pd.DataFrame({"y": Y, "t": T, "x": X[:, 0], "w": W}).to_parquet(path)
        fits[1].fit_dataset(path, Y="y", T="t", X="x", W="w", sample_rows=rows // 8)
    pairs = compared(estimator, kind)
    whole, part = (
        pd.concat([at_points(fit, kind, at, pairs) for at in ([None], PLACES)], ignore_index=True)
        for fit in fits
    )
    width = (part.upper - part.lower) / (whole.upper - whole.lower)
    return pd.DataFrame(
        {"width": width, "distance": abs(part.effect - whole.effect) / whole.stderr}
    )


def streamed(args):
    """`fit_dataset`, with a sample of an eighth, against `fit`."""
    for kind in args.kinds:
        seeds = range(args.seed, args.seed + args.runs)
        points = pd.concat(streamed_run(args.estimator, kind, args.rows, seed) for seed in seeds)
        print(kind, points.quantile([0, 0.01, 0.5, 0.99, 1]).round(2).T, sep="\n", flush=True)


def speed(args):
    """CPU time over that of an ordinary fit, to the same rows with the dose cut in two."""
    for rows in (2000, args.rows):  # the first is a warm-up
        Y, T, X, W = draw("normal", rows, np.random.default_rng(args.seed))
        fits = {"CQCLearner": (econml_cqc.CQCLearner(random_state=0), T > 0)}
        fits["CQCShift"] = econml_cqc.CQCShift(SHIFT, random_state=0), T
        fits["CQCDose"], times = (econml_cqc.CQCDose(random_state=0), T), {}
        for name, (estimator, treatment) in fits.items():
            start = time.process_time()
            estimator.fit(Y, treatment, X=X, W=W)
            times[name] = time.process_time() - start
    print({name: round(taken / times["CQCLearner"], 2) for name, taken in times.items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    studies = {study.__name__: study for study in (coverage, accuracy, streamed, speed)}
    parser.add_argument("study", choices=studies)
    parser.add_argument("--estimator", choices=["dose", "shift"], default="dose")
    parser.add_argument("--kinds", nargs="+", choices=DOSES, default=list(DOSES))
    parser.add_argument("--wrong", choices=WRONG, default="neither")
    parser.add_argument("--size", action="store_true", help="also the tests' size, under no effect")
    parser.add_argument("--rows", type=int, default=4000)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", econml_cqc.CQCWarning)
    studies[arguments.study](arguments)
