"""The first stage of a fit: folds, the choice of models, and out-of-fold nuisances.

One split and one choice of model leave noise in an estimate. So the whole stage is repeated, with
new folds, new held-out rows for the choice, and new positions within ties, and the predictions are
averaged (Chernozhukov and others, 2018). With `mc_iters="auto"` it stops once the noise that is
left is small beside the standard error (Ritzwoller and Romano, 2023).
"""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice
from numbers import Integral
from typing import NamedTuple

import numpy as np

from econml_cqc._designs import seed_noise
from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options, Stream
from econml_cqc._designs.sample import Sample, unfolded_intervals
from econml_cqc._inputs import Dataset
from econml_cqc._nuisance import recalibration
from econml_cqc._nuisance.crossfit import CrossFit, cross_fit, predict_by_next_fold
from econml_cqc._nuisance.folds import Fold, make_folds
from econml_cqc._nuisance.missingness import Missingness, predict_by_fold
from econml_cqc._nuisance.propensity_calibration import RecalibratedPropensity, recalibrate
from econml_cqc._nuisance.selection import NuisanceModels
from econml_cqc._nuisance.supplied_propensity import SuppliedPropensity
from econml_cqc._numeric.arrays import spaced_rows, take_rows
from econml_cqc._numeric.parallel import Workers, one_thread
from econml_cqc.nuisance import KnownPropensity

_THREADED_ROWS = 3000
"""Smaller fits are all interpreter time, which threads only contend for."""
_SIDE_BY_SIDE_ROWS = 100_000
"""Larger passes take turns, as each holds tables of all the rows. No answer depends on it."""
_COMPARED_ROWS = 10_000
"""The folds' disagreement is a ratio of two mean squares, which so many rows give well enough."""
_BATCHES = 4
"""Passes are dealt round so many batches. Each holds a copy of the predictions."""

Assemble = Callable[[Dataset, list[np.ndarray], np.ndarray], Sample]
"""A design's sample, from some rows, the models' predictions at them, and their folds. It must
leave the predictions unchanged."""


class _Split(NamedTuple):
    """All that is random in a pass: the models' seed, the folds, and the positions within ties."""

    unchosen: NuisanceModels
    folds: list[Fold]
    outcome: np.ndarray


@dataclass(frozen=True)
class _Pass:
    """One split and one choice of models, at the rows that were tested."""

    data: Dataset
    tested: np.ndarray
    """A mask over all the rows."""
    predictions: list[np.ndarray]
    fold: np.ndarray
    models: CrossFit


class _Combined:
    """The mean or the median of some passes' predictions."""

    def __init__(self, aggregate: str) -> None:
        self.size = 0
        self.predictions: list[np.ndarray] = []
        self._history: list[list[np.ndarray]] | None = [] if aggregate == "median" else None

    def add(self, latest: list[np.ndarray]) -> None:
        self.size += 1
        if self._history is not None:
            self._history.append(latest)
        if self.size == 1:
            self.predictions = latest
        elif self._history is None:
            pairs = zip(self.predictions, latest, strict=True)
            self.predictions = [mean + (new - mean) / self.size for mean, new in pairs]
        else:
            self.predictions = [np.median(p, axis=0) for p in zip(*self._history, strict=True)]
            self.predictions[0] /= self.predictions[0].sum(axis=1, keepdims=True)


def fit_nuisances(
    design: Design, unchosen: NuisanceModels, data: Dataset, options: Options, assemble: Assemble
) -> tuple[Sample, CrossFit]:
    """Cross-fit a design's models as often as `mc_iters` asks, and measure the noise left."""
    splits, all_rows = _splits(unchosen, data, options), data
    assemble = partial(_with_seen_chances, assemble) if data.has_missing else assemble
    first = _fit_pass(next(splits), data, options, _workers_for(data, options))
    data, fold, models = first.data, first.fold, first.models
    sample = assemble(data, first.predictions, fold)
    automatic = options.repetitions is None
    if options.repetitions == 1 or automatic and not _can_redraw(sample, options):
        return sample.shared_with(models)

    watch = seed_noise.WatchedEstimates(design, options)
    most = options.repetitions or seed_noise.most_repeats(len(sample))
    noise = _noise_of_one_pass(first, sample, watch, assemble) if automatic else np.inf
    if automatic and (noise <= seed_noise.TOLERATED_NOISE or most == 1):
        return _with_noise(sample, models, noise)

    whole, *batches = (_Combined(options.aggregate) for _ in range(1 + min(most, _BATCHES)))
    whole.add(first.predictions)
    batches[0].add(first.predictions)
    terms = {0: watch(sample)}
    with closing(_repeats(islice(splits, most - 1), all_rows, options)) as repeats:
        for repeat, latest in enumerate(repeats, start=1):
            _check_same_rows(first, latest)
            models = CrossFit(
                models.models + latest.models.models, models.scores + latest.models.scores
            )
            batch = repeat % _BATCHES
            whole.add(latest.predictions)
            batches[batch].add(latest.predictions)
            terms[batch] = watch(assemble(data, batches[batch].predictions, fold))
            sample = assemble(data, whole.predictions, fold)
            sizes = [batches[k].size for k in terms]
            noise = seed_noise.noise_between_batches([*terms.values()], sizes, watch(sample).stderr)
            if automatic and noise <= seed_noise.TOLERATED_NOISE:
                break
    return _with_noise(sample, models, noise)


def _check_same_rows(first: _Pass, latest: _Pass) -> None:
    if not np.array_equal(first.tested, latest.tested):
        raise ValueError(
            "With mc_iters, cv must test the same rows in every repetition, and this one does "
            "not. Give cv as a number of folds, or leave mc_iters unset."
        )


def _with_seen_chances(
    assemble: Assemble, data: Dataset, predictions: list[np.ndarray], fold: np.ndarray
) -> Sample:
    """Where outcomes are missing, the last of a pass's predictions is the chance of being seen."""
    return assemble(data.with_extras(seen_chance=predictions[-1]), predictions[:-1], fold)


def _can_redraw(sample: Sample, options: Options) -> bool:
    """The user's own folds are kept as they are. With no covariates, no estimate uses the folds."""
    cv = options.cv
    dealt = cv == "auto" if isinstance(cv, str) else isinstance(cv, Integral) and int(cv) > 1
    return dealt and (sample.has_x or sample.has_w)


def _with_noise(sample: Sample, models: CrossFit, noise: float) -> tuple[Sample, CrossFit]:
    return replace(sample, seed_noise=noise).shared_with(replace(models, seed_noise=noise))


def _noise_of_one_pass(
    only: _Pass, sample: Sample, watch: seed_noise.WatchedEstimates, assemble: Assemble
) -> float:
    data, fold, models = only.data, only.fold, only.models.models[0]
    if len(sample) > 2 * _COMPARED_ROWS:
        rows = spaced_rows(len(sample), _COMPARED_ROWS)
        data, fold = data.take(rows), fold[rows]
        sample = assemble(data, [take_rows(whole, rows) for whole in only.predictions], fold)
    predictions = predict_by_next_fold(models, data, fold)
    if data.has_missing:
        predictions.append(predict_by_fold(models, data, (fold + 1) % len(models)))
    swapped = assemble(data, predictions, fold)
    return seed_noise.noise_between_folds(watch(sample), watch(swapped), len(models))


def _splits(unchosen: NuisanceModels, data: Dataset, options: Options) -> Iterator[_Split]:
    rng = options.rng(Stream.FOLDS)
    low, high = (
        unfolded_intervals(data, unchosen.scales) if unchosen.gives_tables else (data.outcome,) * 2
    )
    for repeat in count():
        folds = make_folds(options.cv, data, rng, repeat)
        outcome = high if low is high else high - (high - low) * rng.random(len(high))
        seeded = replace(unchosen, seed=int(rng.integers(2**31))) if repeat else unchosen
        yield _Split(seeded, folds, outcome)


def _repeats(
    splits: Iterator[_Split], data: Dataset, options: Options
) -> Generator[_Pass, None, None]:
    """In order. Much of a pass runs on one thread, so passes that are small run side by side."""
    workers = _workers_for(data, options)
    if workers.threads == 1 or workers.use_ray or len(data.arm) > _SIDE_BY_SIDE_ROWS:
        return (_fit_pass(split, data, options, workers) for split in splits)

    def on_one_thread(_: None, split: _Split) -> _Pass:
        # A user's model may not be safe to call from two threads.
        apart = split._replace(unchosen=deepcopy(split.unchosen))
        with one_thread():
            return _fit_pass(apart, data, options, Workers())

    return workers.run(on_one_thread, None, list(splits), label="Repeating the split")


def _fit_pass(split: _Split, data: Dataset, options: Options, workers: Workers) -> _Pass:
    unchosen, folds, outcome = split
    models, predictions, fold = cross_fit(unchosen, data, outcome, folds, workers)
    tested, kept = fold >= 0, data
    if _repairs(options) and unchosen.gives_tables:
        _recalibrate(models, predictions, data, outcome, tested & data.seen)
    if not tested.all():
        kept = data.take(tested)
        predictions, fold = [whole[tested] for whole in predictions], fold[tested]
    if _repairs(options):
        _recalibrate_propensity(models, predictions, kept, fold, np.array_equal(*folds[0]))
    if data.has_missing:
        chosen = Missingness.select(options.missingness, data, folds, unchosen.seed)
        for each, (train, _) in zip(models.all_models, folds, strict=True):
            each.missingness = chosen.fitted(data, train)
        predictions.append(predict_by_fold(models.all_models, kept, fold))
    return _Pass(kept, tested, predictions, fold, models)


def _workers_for(data: Dataset, options: Options) -> Workers:
    workers = options.workers
    small = len(data.arm) < _THREADED_ROWS and not workers.use_ray
    return (
        replace(workers, n_jobs=1) if small and isinstance(options.distribution, str) else workers
    )


def _repairs(options: Options) -> bool:
    return options.solver is None and options.sampler == "auto"


def repair_warnings(models: CrossFit) -> list[str]:
    chosen = [folds[0].propensity for folds in models.models]
    return [model.warning() for model in chosen if isinstance(model, RecalibratedPropensity)][:1]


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
