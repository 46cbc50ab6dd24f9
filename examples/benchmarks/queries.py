"""How each query's time and memory grow from 10,000 rows of X to 100,000. Linear is 10."""

import time
import tracemalloc

import numpy as np
from study import arguments, header, row

from econml_cqc import CQCLearner, statistics

GAP = statistics.QuantileGap(0.1, 0.9)
# Each takes a fit, rows of X that all differ, and rows with 40 distinct ages.
QUERIES = {
    "effect": lambda fit, X, _: fit.effect(X),
    "comparator": lambda fit, X, _: fit.comparator(X, y0=1.0),
    "effect_interval": lambda fit, X, _: fit.effect_interval(X, quantile=0.5),
    "ate_interval": lambda fit, X, _: fit.ate_interval(X, quantile=0.5),
    "effect_table": lambda fit, _, X: fit.effect_table(X, y0=[0, 1], uniform=True),
    "statistic_effect": lambda fit, _, X: fit.statistic_effect(GAP, X),
    "distribution_table": lambda fit, _, X: fit.distribution_table(X, y=[0, 1]),
    "contrast": lambda fit, _, X: fit.contrast({"X": X, "statistic": GAP}, {"X": X[:1]}),
}


def cost(query, fit, n):
    """CPU seconds, and the peak of the memory that the query allocates, in megabytes."""
    ages = np.random.default_rng(1).uniform(20, 60, (n, 1))
    tracemalloc.start()
    start = time.process_time()
    query(fit, ages, ages.round())
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


def growth(options):
    rng = np.random.default_rng(options.seed)
    age, T = rng.uniform(20, 60, 4000), rng.integers(2, size=4000)
    Y = rng.standard_normal(4000) + T * age / 40
    fit = CQCLearner(random_state=0, n_jobs=1).fit(Y, T, X=age)
    header("query", "time at 100,000 rows", "over that at 10,000", "memory", "likewise")
    for name, query in QUERIES.items():
        cost(query, fit, 100)
        small, large = (cost(query, fit, n) for n in (10_000, 100_000))
        ratios = large / small
        row(
            f"`{name}`",
            f"{large[0]:.1f} s",
            f"{ratios[0]:.1f}",
            f"{large[1]:.0f} MB",
            f"{ratios[1]:.1f}",
        )


if __name__ == "__main__":
    arguments(__doc__, {"growth": growth}, runs=1)
