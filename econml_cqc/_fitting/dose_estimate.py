"""The sums of a dose-response fit, in the steps that `Estimation` takes for a pair of arms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from econml_cqc._designs.sample import Pair
from econml_cqc._inference.buckets import Batch
from econml_cqc._inference.dose_curve import DoseComparator
from econml_cqc._inference.dose_sums import DoseSums
from econml_cqc._rows.totals import Totals


@dataclass(frozen=True)
class CurveSums:
    """For everyone's curve, and then for that given X, if there is an X."""

    curves: list[DoseSums]

    @property
    def n_columns(self) -> int:
        return sum(curve.n_columns for curve in self.curves)

    def total(self, batch: Batch, n_buckets: int) -> Totals:
        return Totals({k: curve.total(batch, n_buckets) for k, curve in enumerate(self.curves)})


class DoseEstimate:
    """Every pair of doses at once. After `finish` it has its `comparator`."""

    comparator: DoseComparator
    surface, alike = None, False

    def __init__(self, shared: Any, pair: Pair) -> None:
        self.shared, self.pair = shared, pair
        self.comparison = shared.design.compare(shared.rows.sample, pair, shared.options, None)

    def plan(self) -> CurveSums:
        shared, sample = self.shared, self.shared.rows.sample
        return CurveSums(
            [
                DoseSums.plan(shared.design, sample, shared.options, features, shared.basis_setting)
                for features in [None, shared.features][: 1 + sample.has_x]
            ]
        )

    def finish(self, plan: CurveSums, sums: Totals) -> None:
        shared, sample = self.shared, self.shared.rows.sample
        settings = float(np.hypot(1, sample.seed_noise)), shared.with_errors, shared.design.compared
        curves = [curve.finish(sums[k], *settings) for k, curve in enumerate(plan.curves)]
        self.comparator = DoseComparator(
            features=shared.features,
            keys=sample.data.modifiers[:0].copy(),
            modifiers=sample.data.modifiers[:0].copy(),
            cells=(),
            population=curves[0],
            along=curves[-1],
            cells_answer=False,
            scales=sample.scales,
        )
