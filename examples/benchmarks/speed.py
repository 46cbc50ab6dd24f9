"""Our time beside our peers', within one run. The quantiles need `pip install doubleml`."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from econml.dr import LinearDRLearner
from lightgbm import LGBMClassifier, LGBMRegressor
from study import arguments, header, row

from econml_cqc import CQCIV, CQCLearner, datasets
from econml_cqc._designs import nuisance_stage, seed_noise
from econml_cqc._fitting import pipeline
from econml_cqc.baselines import InvertingCQC

# Run in a new process, so that the peak memory and the first fit are its own.
ALONE = """
import resource, sys, time, warnings
warnings.simplefilter("ignore")
start = time.perf_counter(); import econml.dr; middle = time.perf_counter()
from econml_cqc import CQCLearner, datasets
times = [middle - start, time.perf_counter() - middle]
for n in map(int, sys.argv[1:]):
    data = datasets.make("ten_dim", n, random_state=0)
    start = time.perf_counter()
    CQCLearner(random_state=0).fit(data.Y, data.T, X=data.X)
    times += [time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]
print(*times)
"""

FIRST_FIT = """
import sys, time, warnings
warnings.simplefilter("ignore")
start = time.process_time(); import econml.dr; print(time.process_time() - start)
from econml_cqc import CQCLearner, datasets
data = datasets.make("ten_dim", 10_000, random_state=0)
kind = sys.argv[1].split()
Y = data.Y.round().clip(0) if "ties" in kind else data.Y
parts = {"X": data.X[:, :5], "W": data.X[:, 5:]}
given = {name: part for name, part in parts.items() if name in kind}
for _ in range(2):
    start = time.process_time()
    CQCLearner(random_state=0).fit(Y, data.T, **given)
    print(time.process_time() - start)
"""


def seconds(work, repeats=1):
    """The median time of `work()`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def alone(*sizes):
    command = [sys.executable, "-c", ALONE, *map(str, sizes)]
    return list(
        map(
            float,
            subprocess.run(command, capture_output=True, text=True, check=True).stdout.split(),
        )
    )


def staged(work):
    """The time of `work()`, which is one fit, and those of its nuisance and final stages."""
    stages = []

    def timed(function):
        def run(*arguments):
            start = time.perf_counter()
            result = function(*arguments)
            stages.append(time.perf_counter() - start)
            return result

        return run

    with (
        mock.patch.object(nuisance_stage, "fit_nuisances", timed(nuisance_stage.fit_nuisances)),
        mock.patch.object(pipeline, "fit_final", timed(pipeline.fit_final)),
    ):
        return seconds(work), *stages


def fit_times(n, seed):
    """One round, in which the methods take turns, so that a slow spell hits them all."""
    data = datasets.make("ten_dim", n, random_state=seed)
    given = {"Y": data.Y, "T": data.T, "X": data.X}
    peer = LinearDRLearner(
        model_propensity=LGBMClassifier(verbose=-1),
        model_regression=LGBMRegressor(verbose=-1),
        random_state=0,
    )
    learner, serial = CQCLearner(random_state=0), CQCLearner(random_state=0, n_jobs=1)
    times = [seconds(lambda: peer.fit(**given)), seconds(lambda: serial.fit(**given))]
    times += staged(lambda: learner.fit(**given))
    X, y0 = data.test_points(5000, random_state=1)
    return *times, np.abs(learner.comparator(X, y0=y0) - data.comparator(X, y0)).mean()


def fits(options):
    fit_times(3000, 1)
    header(
        "rows",
        "`LinearDRLearner`",
        "ours",
        "ratio",
        "worst round",
        "nuisances",
        "final stage",
        "one thread / all",
        "error",
    )
    for n, rounds in ((10_000, 7), (100_000, 7), (1_000_000, 3)):
        # A sample in which the search finds a term is fitted twice, so each round draws a new one.
        found = np.array([fit_times(n, seed) for seed in range(rounds)])
        theirs, one_thread, ours, nuisances, final, error = np.median(found, axis=0)
        times = [f"{t:.2f} s" for t in (theirs, ours, nuisances, final)]
        row(
            f"{n:,}",
            *times[:2],
            f"{ours / theirs:.2f}",
            f"{np.max(found[:, 2] / found[:, 0]):.2f}",
            *times[2:],
            f"{one_thread / ours:.2f}",
            f"{error:.3f}",
        )


def quantiles(options, instrumented=False):
    if not options.data:
        print("Skipped: --data must name a folder with sipp401k.csv.")
        return
    import doubleml

    data = pd.read_csv(Path(options.data, "sipp401k.csv"))
    W, levels = data.drop(columns=["net_tfa", "e401", "p401"]), np.linspace(0.1, 0.9, 17)
    T, Z = ("p401", "e401") if instrumented else ("e401", None)
    trees = LGBMClassifier(
        n_estimators=300, learning_rate=0.05, num_leaves=10, verbose=-1, n_jobs=1
    )
    peer = doubleml.DoubleMLQTE(
        doubleml.DoubleMLData(data, "net_tfa", T, x_cols=list(W), z_cols=Z),
        trees,
        trees,
        quantiles=levels,
        n_folds=5,
        score="LPQ" if instrumented else "PQ",
    )
    learner = (CQCIV if instrumented else CQCLearner)(random_state=0)
    given = {"Y": data.net_tfa, "T": data[T], "W": W} | ({"Z": data[Z]} if instrumented else {})
    ours = seconds(lambda: learner.fit(**given).effect_interval(quantile=levels), 5)
    theirs = seconds(lambda: peer.fit(n_jobs_models=2).confint())
    print(f"17 QTEs with intervals: DoubleML {theirs:.0f} s, ours {ours:.2f} s")
    print(f"{theirs / ours:.0f} times faster")


def complier_quantiles(options):
    quantiles(options, instrumented=True)


def queries(options):
    data = datasets.make("ten_dim", 2000, random_state=0)
    X, y0 = data.test_points(10_000, random_state=1)
    learner = CQCLearner(random_state=0).fit(data.Y, data.T, X=data.X)
    baseline = InvertingCQC(random_state=0).fit(data.Y, data.T, X=data.X)
    times = [
        [
            seconds(lambda: learner.comparator(X, y0=y0), 201),
            seconds(lambda: baseline.comparator(X, y0=y0)),
        ]
        for _ in range(9)
    ]
    ours, theirs = np.median(times, axis=0)
    print(f"g at 10,000 points: inverting {theirs:.2f} s, ours {1000 * ours:.2f} ms")
    print(f"{theirs / ours:.0f} times faster")


def start(options):
    alone(2000)
    econml, ours, first, _, second, _ = np.median([alone(2000, 2000) for _ in range(3)], axis=0)
    print(f"Import: EconML {econml:.2f} s, then ours {ours:.2f} s")
    print(f"First fit {first:.2f} s, the next {second:.2f} s")


def compile_times(kind):
    """With an empty cache, in CPU time: importing EconML, and the first fit less the second."""
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", FIRST_FIT, kind]
        done = subprocess.run(command, env=settings, capture_output=True, check=True)
    importing, first, second = map(float, done.stdout.split())
    return importing, first - second


def compiling(options):
    header("first fit with", "importing EconML", "compiling", "ratio")
    for kind in ("X", "W", "X and W", "no covariates", "ties and X", "ties"):
        times = np.median([compile_times(kind) for _ in range(options.runs)], axis=0)
        row(kind, *(f"{t:.1f} s" for t in times), f"{times[1] / times[0]:.1f}")


def repeats(options):
    """Small fits at their slowest: with as many repeats as `mc_iters="auto"` may make."""
    header("rows", "repeats", "CPU time", "of one pass", "ratio")
    for n in (500, 5000):
        data, most = datasets.make("ten_dim", n, random_state=0), seed_noise.most_repeats(n)
        times = []
        for count in (1, 1, most):  # the first is a warm-up
            start = time.process_time()
            CQCLearner(random_state=0, mc_iters=count, n_jobs=1).fit(data.Y, data.T, W=data.X)
            times.append(time.process_time() - start)
        _, one, every = times
        row(f"{n:,}", most, f"{every:.2f} s", f"{one:.2f} s", f"{every / one:.1f}")


def scale(options):
    *_, small, small_peak, large, large_peak = alone(3000, 1_000_000, 10_000_000)
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    print(f"1,000,000 rows: {small:.1f} s, {small_peak / unit:.2f} GB at the peak")
    print(f"10,000,000 rows: {large:.1f} s ({large / small:.1f} times), {large_peak / unit:.1f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"{os.cpu_count()} cores")
    parts = fits, quantiles, complier_quantiles, queries, start, compiling, repeats, scale
    arguments(__doc__, {f.__name__: f for f in parts}, runs=1)
