"""The first stage of a fit: folds, the outcome's scale and out-of-fold nuisances."""

from dataclasses import replace

import numpy as np

from econml_cqc._designs.options import Options, Stream
from econml_cqc._designs.sample import Sample, unfolded_intervals
from econml_cqc._inputs import Dataset
from econml_cqc._nuisance import recalibration
from econml_cqc._nuisance.crossfit import CrossFit, cross_fit
from econml_cqc._nuisance.folds import Fold, make_folds
from econml_cqc._nuisance.propensity_calibration import RecalibratedPropensity, recalibrate
from econml_cqc._nuisance.scale import build_scales
from econml_cqc._nuisance.selection import NuisanceModels
from econml_cqc._nuisance.supplied_propensity import SuppliedPropensity
from econml_cqc._numeric.parallel import Workers
from econml_cqc.nuisance import KnownPropensity

_THREADED_ROWS = 3000
"""Smaller fits are all interpreter time, which threads only contend for."""


def fit_nuisances(data: Dataset, options: Options) -> tuple[Sample, CrossFit]:
    unchosen = NuisanceModels(
        options.propensity,
        options.distribution,
        build_scales(data.outcome, data.arm, data.n_arms),
        options.seed,
        arms=data.arms,
        columns=data.columns,
    )
    return fit_tables(data, unchosen, options)


def fit_tables(
    data: Dataset, unchosen: NuisanceModels, options: Options
) -> tuple[Sample, CrossFit]:
    """Propensities, and a table for each arm."""
    rng, scales = options.rng(Stream.FOLDS), unchosen.scales
    repetitions = draw_folds(data, options, rng)
    low, high = unfolded_intervals(data, scales)
    unfolded = high if low is high else high - (high - low) * rng.random(len(high))
    models, predictions, fold = cross_fit(
        unchosen, data, unfolded, repetitions, options.aggregate, workers_for(data, options)
    )
    if _repairs(options):
        _recalibrate(models, predictions, data, unfolded, fold >= 0)
    data, predictions, fold = keep_tested(data, models, predictions, fold, repetitions, options)
    return Sample(data, predictions[0], tuple(predictions[1:]), scales, fold), models


def draw_folds(data: Dataset, options: Options, rng: np.random.Generator) -> list[list[Fold]]:
    return [make_folds(options.cv, data, rng, k) for k in range(options.repetitions)]


def workers_for(data: Dataset, options: Options) -> Workers:
    workers = options.workers
    small = len(data.arm) < _THREADED_ROWS and not workers.use_ray
    return (
        replace(workers, n_jobs=1) if small and isinstance(options.distribution, str) else workers
    )


def keep_tested(
    data: Dataset,
    models: CrossFit,
    predictions: list[np.ndarray],
    fold: np.ndarray,
    repetitions: list[list[Fold]],
    options: Options,
) -> tuple[Dataset, list[np.ndarray], np.ndarray]:
    """The rows that have predictions, with their propensities repaired if need be."""
    if (fold < 0).any():
        tested = fold >= 0
        data, predictions, fold = data.take(tested), [p[tested] for p in predictions], fold[tested]
    if _repairs(options):
        in_sample = np.array_equal(*repetitions[0][0])
        _recalibrate_propensity(models, predictions, data, fold, in_sample)
    return data, predictions, fold


def _repairs(options: Options) -> bool:
    return options.solver is None and options.sampler == "auto"


def repair_warnings(models: CrossFit) -> list[str]:
    model = models.all_models[0].propensity
    return [model.warning()] if isinstance(model, RecalibratedPropensity) else []


def _recalibrate_propensity(
    models: CrossFit,
    predictions: list[np.ndarray],
    data: Dataset,
    fold: np.ndarray,
    in_sample: bool,
) -> None:
    chosen = models.all_models[0].propensity
    if not isinstance(chosen, SuppliedPropensity) or isinstance(chosen.model, KnownPropensity):
        return
    if repair := recalibrate(predictions[0], data, fold, in_sample):
        predictions[0], platt, losses = repair
        for each in models.all_models:
            each.propensity = RecalibratedPropensity(each.propensity, platt, losses)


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
