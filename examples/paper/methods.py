"""Fits the method of each cell on one simulated sample, and measures its error."""

import time
import warnings
from functools import cache, cached_property, partial

import numpy as np
from experiments import DEFAULTS, QUERIES, Cell
from nuisances import SharedNuisances
from scipy.stats import norm

from econml_cqc import CQCLearner, datasets
from econml_cqc.baselines import DRCQTE, InvertingCQC, PlugInCQC
from econml_cqc.exceptions import CQCWarning
from econml_cqc.recipes import paper_recipe

# At larger rates the network runs off along single rows, whose losses have no minimum.
CANDIDATE_RATES = {"linear": (0.003, 0.015, 0.1), "mlp": (0.0003, 0.001)}
BANDWIDTHS = {"ten_dim": (0.6, 0.85, 1.2, 1.7, 2.4, 3.4), "one_dim": (0.1, 0.17, 0.27, 0.4, 0.6, 1)}
TEST_POINTS = 300


class Sample:
    """One run's data, split, test points and nuisance fits, which all methods share."""

    def __init__(self, design, n, gamma, run):
        self.run = run
        self.data = datasets.make(design, n, gamma=gamma, random_state=run)
        self.halves = np.arange(n // 2), np.arange(n // 2, n)
        self.X, y0 = self.data.test_points(TEST_POINTS, random_state=10_000 + run)
        self.tuning = self.data.test_points(TEST_POINTS // 3, random_state=20_000 + run)
        # The CQTE is fitted for one quantile, so that comparison asks every method there.
        self.level = np.random.default_rng(30_000 + run).uniform(0.1, 0.9)
        self.y0 = np.column_stack([y0, self.data.quantile(self.X, self.level)])

    @cached_property
    def nuisances(self):
        return SharedNuisances(self.data, self.halves[0], 40_000 + self.run)

    def measure(self, cell):
        estimator, data = self.estimator(cell), self.data
        options = {} if cell.method == DEFAULTS else {"inference": None}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CQCWarning)
            start = time.process_time()
            estimator.fit(data.Y, data.T, X=data.X, **options)
            fit_seconds = time.process_time() - start
            result = {}
            if not cell.timed:
                comparator = self.comparator(cell, estimator)
                misses = np.abs(comparator(self.X, y0=self.y0) - data.comparator(self.X, self.y0))
                result["error"], result["error_at_one_quantile"] = misses.mean(axis=0)
            if cell.timed or cell.method == DEFAULTS:
                for size in QUERIES if cell.n == 1000 else (1000,):
                    X, y0 = data.test_points(size, random_state=self.run)
                    start = time.process_time()
                    estimator.comparator(X, y0=y0)
                    result[f"seconds_{size}"] = fit_seconds + time.process_time() - start
        if cell.method == "CQTE":
            del result["error"]
        result["diverged"] = any("diverged" in str(warning.message) for warning in caught)
        return result

    def estimator(self, cell):
        if cell.method == DEFAULTS:
            return CQCLearner(random_state=self.run, n_jobs=1)
        shared = {"random_state": self.run, "min_propensity": 0}
        if not cell.timed:
            shared["cv"] = [self.halves]
            shared["model_propensity"] = self.nuisances.propensity(cell.propensity_noise)
            shared["model_distribution"] = self.nuisances.distribution(cell.cdf_noise)
        if cell.method == "S-learner":
            return PlugInCQC(model_distribution=shared["model_distribution"])
        if cell.method == "Inv. DR":
            return InvertingCQC(bandwidth=1.0, **shared)
        if cell.method == "CQTE":
            return DRCQTE(bandwidth=1.0, density=self.exact_density, **shared)
        model = "mlp" if cell.method == "DR-NN" else "linear"
        return paper_recipe(
            model,
            gradient="ipw" if cell.method == "IPW" else "dr",
            learning_rate=cell.rate or CANDIDATE_RATES[model],
            steps=cell.steps,
            decay=cell.decay,
            y0_sampler=self.exact_sampler if cell.sampler == "conditional" else cell.sampler,
            n_jobs=1,
            **shared,
        )

    def comparator(self, cell, estimator):
        """The fitted g. As in the paper, a smoother's bandwidth is chosen against the truth."""
        X, y0 = self.tuning
        if cell.method == "Inv. DR":
            smoothed = estimator.comparator
        elif cell.method == "CQTE":
            y0 = self.data.quantile(X, self.level)

            def smoothed(X, y0, bandwidth):
                effect = estimator.effect(X, quantile=self.level, bandwidth=bandwidth)
                return (y0.T + effect).T
        else:
            return estimator.comparator

        truth = self.data.comparator(X, y0)
        best = min(
            BANDWIDTHS[cell.design],
            key=lambda b: np.abs(smoothed(X, y0=y0, bandwidth=b) - truth).mean(),
        )
        return partial(smoothed, bandwidth=best)

    def exact_density(self, X, values, arm):
        """At the true quantile, as in the paper. In the 10-d design, both arms have variance 1."""
        return np.full(values.shape, norm.pdf(norm.ppf(self.level)))

    def exact_sampler(self, X, n_points, rng):
        return self.data.quantile(X, [[0.5]]) + rng.standard_normal((len(X), n_points))


@cache
def warm_up(method):
    """Keeps compilation, which each process pays once, out of the times."""
    Sample("ten_dim", 1000, 2, 0).measure(Cell(method, n=1000, rate=0.1, steps=2, timed=True))


def run_cells(run, cells):
    """The results of cells that share a design, size and slope, as records."""
    for cell in cells:
        if cell.timed or cell.method == DEFAULTS:
            warm_up(cell.method)
    sample = Sample(cells[0].design, cells[0].n, cells[0].gamma, run)
    return [{"cell": cell.key, "run": run, **sample.measure(cell)} for cell in cells]
