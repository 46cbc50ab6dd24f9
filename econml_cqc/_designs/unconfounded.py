"""Treatment is as good as random given X and W."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from econml_cqc._designs import missing, nuisance_stage
from econml_cqc._designs.base import Comparison, Design
from econml_cqc._designs.options import Options
from econml_cqc._designs.row_models import AIPWRowModels, RowModels
from econml_cqc._designs.sample import Pair, Sample, propensity_floor
from econml_cqc._inputs import Dataset
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._nuisance.scale import build_scales
from econml_cqc._nuisance.selection import NuisanceModels
from econml_cqc._scores.cdf import AIPWScore


class Unconfounded(Design):
    """For everyone, a row's target weight is 1 and its inverse-propensity weight 1{A = a}/π_a.

    For those in arm s they are 1{A = s} and 1{A = a}·π_s/π_a. Both are multiplied by the sampling
    weight, and by any overlap weight π₀π₁/(π₀ + π₁), with those propensities given X alone.

    In the overlap population (Li, Morgan and Zaslavsky, 2018) a row counts by h = π₀π₁/(π₀ + π₁),
    given X and W. With e_a = h/π_a, the inverse weight is 1{A = a}·e_a, which never passes 1. The
    target weight is e_A², which is h plus the term that allows for its being estimated.
    """

    row_models: ClassVar[type[RowModels]] = AIPWRowModels
    empirical_in_cells = takes_missing_outcomes = True

    def fit_nuisances(self, data: Dataset, options: Options) -> tuple[Sample, CrossFit]:
        scales = build_scales(data.outcome[data.seen], data.arm[data.seen], data.n_arms)
        unchosen = NuisanceModels(
            options.propensity,
            options.distribution,
            scales,
            options.seed,
            arms=data.arms,
            columns=data.columns,
        )

        def assemble(data: Dataset, predictions: list[np.ndarray], fold: np.ndarray) -> Sample:
            return Sample(data, predictions[0], tuple(predictions[1:]), scales, fold)

        return nuisance_stage.fit_nuisances(self, unchosen, data, options, assemble)

    def compare(
        self, sample: Sample, pair: Pair, options: Options, given_x: np.ndarray | None
    ) -> Comparison:
        if options.population == "overlap":
            return _in_overlap(sample, pair, options)
        data, n = sample.data, sample.whole.n_rows
        cancels = given_x is sample.propensity
        rough = [
            np.maximum((sample.arm_shares if given_x is None else given_x.T)[k], 1e-12)
            for k in pair
        ]
        floor = options.min_propensity
        floors: list[Any] = [floor, floor]
        if floor is None:
            # The bound is lowered for an arm that is rare anyway. Where the overlap
            # weight cancels 1/π there is nothing to guard, and clipping would only leave a bias.
            floor = 0.0 if cancels else propensity_floor(n)
            floors = [floor * np.minimum(1, 2 * chance) if floor else 0.0 for chance in rough]
        raw = [sample.propensity[:, k] for k in pair]
        chances = [np.maximum(p, np.maximum(f, 1e-12)) for p, f in zip(raw, floors, strict=True)]
        rough = chances if cancels else rough

        weight = sample.counted_weight
        if given_x is not None:
            weight = weight * (rough[0] * rough[1] / (rough[0] + rough[1]))
        share = mass = weight
        own = {"untreated": 0, "treated": 1}.get(options.population)
        if own is not None:
            weight = weight if given_x is None else weight / rough[own]
            share, mass = weight * (data.arm == pair[own]), weight * chances[own]
        scores = [
            _score(sample, arm, share, mass, chance, least, options)
            for arm, chance, least in zip(pair, chances, floors, strict=True)
        ]
        # The population's own arm is not weighted by its inverse, so its floor changes nothing.
        clipped = [raw[s] < floors[s] for s in (0, 1) if s != own]
        n_clipped = int(np.sum(np.any(clipped, axis=0) & (mass > 0)))
        return Comparison(scores[0], scores[1], mass, n_clipped, floor)

    def cell_weights(self, sample: Sample, comparison: Comparison) -> list[np.ndarray]:
        if sample.has_w:
            return super().cell_weights(sample, comparison)
        return [sample.counted_weight * (score.inverse_weight > 0) for score in comparison.scores]

    def within_cells(self, sample: Sample, cells: list[np.ndarray], options: Options) -> Sample:
        """With each cell's own shares of the arms."""
        data, propensity = sample.data, sample.propensity.copy()
        for rows in cells:
            sizes = np.bincount(data.arm[rows], data.weight[rows], data.n_arms)
            propensity[rows] = sizes / sizes.sum()
        return missing.within_cells(replace(sample, propensity=propensity), cells)


def _in_overlap(sample: Sample, pair: Pair, options: Options) -> Comparison:
    first, second = np.maximum(sample.propensity[:, list(pair)].T, 1e-12)
    tilt, arm = first * second / (first + second), sample.data.arm
    root = (arm == pair[0]) * tilt / first + (arm == pair[1]) * tilt / second
    share, mass = sample.counted_weight * root**2, sample.counted_weight * tilt
    untreated, treated = (
        _score(sample, k, share, mass, chance, 0.0, options)
        for k, chance in zip(pair, (first, second), strict=True)
    )
    return Comparison(untreated, treated, mass, 0, 0.0)


def _score(
    sample: Sample,
    arm: int,
    share: np.ndarray,
    mass: np.ndarray,
    chance: np.ndarray,
    floor: Any,
    options: Options,
) -> AIPWScore:
    counted = sample.data.arm == arm
    if sample.data.has_missing:
        # The floor bounds the weight, so it is for the chance of being in the arm and seen.
        chance = np.maximum(chance * missing.seen_chances(sample)[:, arm], floor)
        counted &= sample.data.seen
    return AIPWScore(
        sample.tables[arm],
        *sample.outcome,
        target_weight=share,
        inverse_weight=counted * mass / chance,
        rms_weight=mass / np.sqrt(chance),
        augmented=options.augmented,
    )
