"""A whole fit: the nuisance stage, then the final stage for every pair of arms."""

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from econml_cqc.fitting import checks
from econml_cqc.fitting.average_effect import average_effect
from econml_cqc.fitting.comparator import Comparator
from econml_cqc.fitting.diagnostics import Diagnostics, summarise_data
from econml_cqc.fitting.features import Features
from econml_cqc.fitting.options import Options
from econml_cqc.fitting.pair import FinalStage, PairFit
from econml_cqc.fitting.sample import Pair, Sample, unfolded_intervals
from econml_cqc.inputs import Dataset, Schema
from econml_cqc.nuisance import recalibration
from econml_cqc.nuisance.crossfit import CrossFit, cross_fit
from econml_cqc.nuisance.folds import make_folds
from econml_cqc.nuisance.scale import build_scales
from econml_cqc.nuisance.selection import NuisanceModels
from econml_cqc.solvers.adaptive import AdaptiveSolution

Comparators = dict[Pair, Comparator]


@dataclass(frozen=True)
class Fit:
    """Everything that a fitted learner knows. It is replaced whole, and never changed."""

    schema: Schema
    options: Options
    models: CrossFit
    comparators: Comparators
    ate: np.ndarray
    ate_stderr: np.ndarray
    diagnostics: Diagnostics
    input_warnings: tuple[str, ...]
    fit_warnings: tuple[str, ...]
    sample: Sample | None = None
    """The training rows, under `cache_values=True`."""
    replicates: list[Comparators] = field(default_factory=list)
    """Bootstrap refits."""


def fit_nuisances(data: Dataset, options: Options) -> tuple[Sample, CrossFit]:
    rng = options.rng(1)
    repetitions = [make_folds(options.cv, data, rng) for _ in range(options.repetitions)]
    scales = build_scales(data.outcome, data.arm, data.n_arms)
    low, high = unfolded_intervals(data, scales)
    unfolded = high if low is high else high - (high - low) * rng.random(len(high))
    workers = options.workers
    if len(data.arm) < 3000 and not workers.use_ray:
        # Small fits are all interpreter time, which threads only contend for.
        workers = replace(workers, n_jobs=1) if isinstance(options.distribution, str) else workers
    unchosen = NuisanceModels(options.propensity, options.distribution, scales, options.seed)
    models, predictions, fold = cross_fit(
        unchosen, data, unfolded, repetitions, options.aggregate, workers
    )
    if options.solver is None and options.sampler == "auto":
        _recalibrate(models, predictions, data, unfolded, fold >= 0)
    if (fold < 0).any():
        tested = fold >= 0
        data, predictions, fold = data.take(tested), [p[tested] for p in predictions], fold[tested]
    return Sample(data, predictions[0], tuple(predictions[1:]), scales, fold), models


def _recalibrate(
    models: CrossFit,
    predictions: list[np.ndarray],
    data: Dataset,
    unfolded: np.ndarray,
    tested: np.ndarray,
) -> None:
    for arm, table in enumerate(predictions[1:]):
        rows = np.flatnonzero((data.arm == arm) & tested)
        if gap := recalibration.miscalibration(table, unfolded, rows, data.weight):
            residuals = recalibration.residual_quantiles(
                table[rows], unfolded[rows], data.weight[rows]
            )
            table[:] = recalibration.respread(table, residuals)
            for fold in models.all_models:
                fold.distributions[arm] = recalibration.Recalibrated(
                    fold.distributions[arm], residuals, gap
                )


def pairs_of(n_arms: int) -> list[Pair]:
    return list(combinations(range(n_arms), 2))


def fit_final(
    sample: Sample,
    models: CrossFit,
    schema: Schema,
    features: Features,
    options: Options,
    with_sandwich: bool,
    earlier: Diagnostics | None = None,
) -> Fit:
    """`earlier` is from a fit on the same nuisances, whose summaries still hold."""
    stage = FinalStage(sample, models, features, options)
    comparators, averages, n_clipped = {}, {}, 0
    messages = checks.recalibrated(models.all_models[0].distributions, schema.arms)
    for pair in pairs_of(sample.data.n_arms):
        fit = stage.fit(pair, with_sandwich)
        comparators[pair] = fit.comparator
        *robust, share = average_effect(sample, pair, options)
        implied = checks.implied_mean(fit.comparator, sample, share)
        averages[pair] = (*robust, implied[0])
        thin = checks.overlap(sample, pair, fit.comparison, options)
        found = [
            thin,
            fit.solved.solution.problem,
            checks.ties(sample, pair, options),
            checks.decreasing(fit.comparator, sample),
            checks.mean_mismatch(implied, (robust[0], robust[1]), options, thin is not None),
        ]
        label = f"{schema.arms[pair[1]]!r} against {schema.arms[pair[0]]!r}: "
        messages += [(label if len(schema.arms) > 2 else "") + text for text in found if text]
        n_clipped = max(n_clipped, fit.comparison.n_clipped)
        if pair == (0, 1):
            solution, description = fit.solved.solution, _describe(fit, options)

    ate, stderr, implied_ate = np.array([averages[0, k] for k in range(1, len(schema.arms))]).T
    of_nuisances = summarise_data(sample, schema, models) if earlier is None else vars(earlier)
    of_final_stage = {
        "final_model": description,
        "n_clipped": n_clipped,
        "implied_ate": implied_ate,
        "solver_path": solution.path,
        "solver_path_label": solution.path_label,
    }
    diagnostics = Diagnostics(**of_nuisances | of_final_stage)
    return Fit(schema, options, models, comparators, ate, stderr, diagnostics, (), tuple(messages))


def _describe(fit: PairFit, options: Options) -> str:
    name, solution = type(options.model).__name__, fit.solved.solution
    if isinstance(solution, AdaptiveSolution):
        return f"{name}, {solution.freedom:.1f} degrees of freedom"
    return name
