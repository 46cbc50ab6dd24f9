"""The model-free estimates for one pair of arms: in each cell, and in the whole population."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Pair, Rows, Sample
from econml_cqc._model_free.cell import FEWEST_BUCKETS, MOST_BUCKETS, Cell
from econml_cqc._model_free.cells import Cells, find_cells, members, number_values
from econml_cqc._model_free.scored import ScoredArm
from econml_cqc._model_free.sums import ArmInCell, Buckets, standard_error, summarise_cell

_Z95 = float(ndtri(0.975))
_MOST_FINE_CELLS = 12
"""More cells, over all pairs of arms, get fewer buckets, which keeps a stored fit small."""


@dataclass(frozen=True)
class Average:
    """The AIPW average effect, which does not rest on g."""

    estimate: float
    stderr: float
    """With the rows of X taken as a sample."""


class ModelFree:
    """Sorts the rows into cells. `features` is what g sees of X, in its own units."""

    def __init__(
        self, design: Design, sample: Sample, pair: Pair, features: np.ndarray, options: Options
    ) -> None:
        self.design, self.pair, self.features, self.options = design, pair, features, options
        self._compare(sample)
        self.saturated = (
            design.empirical_in_cells and not sample.has_w and options.featurizer is None
        )
        """Whether the rows of a cell are alike in every covariate, and need no nuisances."""
        counted = sample.data.weight * (self.comparison.mass > 0)
        self.sampling = [counted * (sample.data.arm == arm) for arm in pair]
        values = number_values(features)
        self.n_values = 0 if values is None else values.max() + 1
        self.codes = np.full(len(sample), -1) if values is None else values
        if values is not None and features.shape[1]:
            self.codes = find_cells(values, self._cell_weights(), sample.data.cluster)
        whole = self.codes.min() == self.codes.max()
        self.strata: dict[int, Rows] = (
            {int(self.codes[0]): slice(None)} if whole else dict(members(self.codes))
        )

    @property
    def covers_population(self) -> bool:
        return not self.share[self.codes < 0].any()

    def average(self) -> Average:
        """The cells' means, weighted by their shares. The rows in no cell count as one more."""
        share, estimate = self.share / self.share.sum(), 0.0
        influence = np.zeros(len(share))
        for code, rows in self.strata.items():
            if size := share[rows].sum():
                arms = self._arms(rows, self.saturated and code >= 0, with_tables=False)
                (first, of_first), (second, of_second) = (arm.mean() for arm in arms)
                estimate += size * (second - first)
                influence[rows] = size * (of_second - of_first) + share[rows] * (second - first)
        inverses = [score.inverse_weight for score in self.scores]
        stderr = standard_error(influence - share * estimate, inverses, self.sample.data.cluster)
        return Average(float(estimate), stderr * self._widening(slice(None)))

    def cells(self, errors: bool) -> Cells | None:
        found = [rows for code, rows in sorted(self.strata.items()) if code >= 0]
        if not found:
            return None
        keys = np.array([self.features[rows][0] for rows in found])
        bucket = self._buckets()
        cells = tuple(self._cell(rows, self.saturated, bucket, errors) for rows in found)
        return Cells(keys, cells, independent=self.sample.data.cluster is None)

    def population(self, errors: bool) -> Cell:
        """Everyone as one cell. Its means are those of `average`."""
        if not self.sample.has_x:
            return self._cell(slice(None), self.saturated, self._buckets(), errors)
        arms = self._arms(slice(None), saturated=False)
        if self.codes.max() >= 0:
            arms = self._post_stratified(arms)
        return self._summarise(arms, slice(None), self._buckets(), errors)

    def _compare(self, sample: Sample) -> None:
        # Without overlap weights nothing cancels 1/π, so a floor of 0 is only for the final stage.
        floored = replace(self.options, min_propensity=self.options.min_propensity or None)
        self.sample, self.comparison = (
            sample,
            self.design.compare(sample, self.pair, floored, None).normalised(),
        )
        self.scores = self.comparison.untreated, self.comparison.treated
        self.share = self.comparison.treated.population_weight

    def _cell_weights(self) -> list[np.ndarray]:
        if self.saturated:
            return self.sampling
        return self.design.cell_weights(self.sample, self.comparison)

    def _limits(self, rows: Rows) -> Any:
        return self.design.limits(self.sample, self.pair, self.comparison, rows, None)

    def _post_stratified(self, arms: list[ArmInCell]) -> list[ArmInCell]:
        """With each cell's weights scaled to its share, and its nuisance mean recentred."""
        inverse, expected = np.zeros((2, 2, len(self.share)))
        for code, rows in self.strata.items():
            if size := arms[0].share[rows].sum():
                for k, arm in enumerate(self._arms(rows, self.saturated and code >= 0, False)):
                    inverse[k, rows] = size * arm.inverse
                    expected[k, rows] = arm.expected + arm.inverse @ (arm.outcome - arm.expected)
        return [
            replace(arm, inverse=inverse[k] / inverse[k].sum(), expected=expected[k])
            for k, arm in enumerate(arms)
        ]

    def _cell(self, rows: Rows, saturated: bool, bucket: Buckets, errors: bool) -> Cell:
        return self._summarise(self._arms(rows, saturated), rows, bucket, errors)

    def _summarise(self, arms: list[ArmInCell], rows: Rows, bucket: Buckets, errors: bool) -> Cell:
        cluster = self.sample.data.cluster
        cluster = None if cluster is None else cluster[rows]
        bucket, store = bucket._replace(of=bucket.of[rows]), self.options.store
        cell = summarise_cell(arms, bucket, cluster, self._widening(rows), errors, store)
        return replace(cell, limits=self._limits(rows))

    def _widening(self, rows: Rows) -> float:
        """√(E[Σ w² | covariates] / Σ w²), if that exceeds 1.

        Under poor overlap the rows that would carry the large weights are often absent. The
        nuisance's error there goes uncorrected, just as the sample's variance falls. The expected
        weights do not miss it (Tran, Petersen, Schwab and van der Laan, 2023).
        """
        modelled = (self.codes[rows] < 0) | (not self.saturated)
        seen = expected = 0.0
        for score in self.scores:
            inverse = score.inverse_weight[rows]
            rms = np.where(modelled, score.rms_weight[rows], inverse)
            seen, expected = seen + float(inverse @ inverse), expected + float(rms @ rms)
        return float(np.sqrt(max(expected / max(seen, 1e-300), 1.0)))

    def _arms(self, rows: Rows, saturated: bool, with_tables: bool = True) -> list[ArmInCell]:
        sample, share, arms = self.sample, _normalised(self.share[rows]), []
        for arm, score, sampling in zip(self.pair, self.scores, self.sampling, strict=True):
            inverse = _normalised((sampling if saturated else score.inverse_weight)[rows])
            own = ArmInCell(sample.data.outcome[rows], share, inverse, sample.scales[arm])
            if not saturated:
                table = score.table[rows] if with_tables and score.augmented else None
                own = replace(own, expected=sample.means[arm][rows], table=table)
            arms.append(own)
        return arms

    def _buckets(self) -> Buckets:
        """They depend on the order of the rows alone: not on a label, the pair or the seed."""
        cluster, arms = self.sample.data.cluster, self.sample.data.n_arms
        units = len(self.share) if cluster is None else int(cluster.max()) + 1
        few = (self.n_values + 1) * arms * (arms - 1) / 2 <= _MOST_FINE_CELLS
        size = min(MOST_BUCKETS if few else FEWEST_BUCKETS, units)
        bucket = np.random.default_rng(units).permutation(units) % size
        return Buckets(bucket if cluster is None else bucket[cluster], size)


class ScoredModelFree(ModelFree):
    """For scores that are a jump and a line. Each estimate is a ratio of their sums."""

    def __init__(self, design: Design, *others: Any) -> None:
        super().__init__(design, *others)
        if self.saturated and self.codes.max() >= 0:
            cells = [rows for code, rows in members(self.codes).items() if code >= 0]
            self._compare(design.within_cells(self.sample, cells, self.options))
        self.scales = [self.sample.scales[arm] for arm in self.pair]
        self.means = [
            score.mean_scores(s) for score, s in zip(self.scores, self.scales, strict=True)
        ]

    def average(self) -> Average:
        arms, limits = self._arms(slice(None), False), self._limits(slice(None))
        (first, of_first), (second, of_second) = (arm.mean() for arm in arms)
        inverses, cluster = [arm.inverse for arm in arms], self.sample.data.cluster
        stderr = standard_error(of_second - of_first, inverses, cluster) * self._widening(
            slice(None)
        )
        if not limits.has_mean:
            return Average(np.nan, np.inf)
        return Average(second - first, float(stderr * limits.widened(_Z95) / _Z95))

    def _cell_weights(self) -> list[np.ndarray]:
        return self.design.cell_weights(self.sample, self.comparison)

    def _post_stratified(self, arms: list) -> list:
        return arms

    def _arms(self, rows: Rows, saturated: bool, with_tables: bool = True) -> list:
        parts = zip(self.scores, self.scales, self.means, strict=True)
        sampling = self.sample.counted_weight[rows] if self.design.signed else None
        return [ScoredArm(s.take(rows), scale, mean[rows], sampling) for s, scale, mean in parts]


def model_free(
    design: Design, sample: Sample, pair: Pair, features: np.ndarray, options: Options
) -> ModelFree:
    kind = ScoredModelFree if design.piecewise else ModelFree
    return kind(design, sample, pair, features, options)


def _normalised(weight: np.ndarray) -> np.ndarray:
    return weight / max(weight.sum(), 1e-300)
