"""Whether an experiment's arms came in the shares that were planned: a sample ratio mismatch."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from econml_cqc._designs.limits import Listing, Report
from econml_cqc._designs.sample import Sample
from econml_cqc._fitting.scored_rows import ScoredRows
from econml_cqc._inference.buckets import Batch
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._nuisance.shares import KnownShares
from econml_cqc._nuisance.two_by_two import Factored
from econml_cqc._rows.totals import Totals, grouped_sums

_LEVEL = 0.001
"""The convention for this test (Fabijan and others, 2019), which every experiment gets."""


def report(rows: ScoredRows, models: CrossFit) -> Report | None:
    """None unless the shares are known."""
    model = models.all_models[0].propensity
    planned = model.models[0] if isinstance(model, Factored) else model
    if not isinstance(planned, KnownShares):
        return None
    count, clustered = _Count(np.array(planned.shares)), rows.sample.data.cluster is not None
    # A cluster may be spread over batches, so only the sample's can be counted.
    sums = count.of(rows.sample) if clustered else rows.total(count)
    p_value, units = _p_value(sums, count.planned), "clusters" if clustered else "rows"
    shares = count.planned + sums["surplus"] / sums["weight"]
    by_arm = zip(
        planned.labels, (100 * count.planned).tolist(), (100 * shares).tolist(), strict=True
    )
    listing = Listing(
        f"The split, in percent of {units} (p = {p_value:.2g})",
        ("planned", "found"),
        {str(label): (share, found) for label, share, found in by_arm},
    )
    listed = ", ".join(f"{k} has {b:.2f}% for {a:.2f}%" for k, (a, b) in listing.rows.items())
    warning = (
        f"Sample ratio mismatch: the split of {sums['units']:,} {units} departs from the shares "
        f"in {planned.argument} by more than chance (p = {p_value:.1g}): {listed} planned. If rows "
        "were lost or added in one arm, every effect may be biased, so find the cause. If whole "
        "users or sites were assigned, pass them as groups."
    )
    return Report((), (warning,) if p_value < _LEVEL else (), (listing,))


@dataclass(frozen=True)
class _Count:
    planned: np.ndarray

    def __call__(self, batch: Batch) -> Totals:
        return self.of(batch.sample)

    def of(self, sample: Sample) -> Totals:
        """A unit counts once, however many rows it has: a treatment may change that number."""
        data = sample.data
        assigned = data.extras["cell"] // 2 if "cell" in data.extras else data.arm
        shares, weight = np.eye(len(self.planned))[assigned], data.weight
        if data.cluster is not None:
            sizes = np.bincount(data.cluster)
            shares = grouped_sums(data.cluster, len(sizes), shares) / sizes[:, None]
            weight = np.bincount(data.cluster, weight) / sizes
        surplus = weight[:, None] * (shares - self.planned)
        return Totals(
            units=len(weight),
            mixed=int(np.sum(shares.max(axis=1) < 1)),
            weight=weight.sum(),
            squares=weight @ weight,
            surplus=surplus.sum(axis=0),
            variance=surplus.T @ surplus,
        )


def _p_value(sums: Totals, planned: np.ndarray) -> float:
    """Pearson's test, if every unit is in one arm and has the same weight. Otherwise the variance
    is not the multinomial one, and is estimated from the units."""
    variance = sums["variance"]
    if not sums["mixed"] and np.isclose(sums["weight"] ** 2, sums["units"] * sums["squares"]):
        variance = sums["squares"] * (np.diag(planned) - np.outer(planned, planned))
    surplus = sums["surplus"][1:]
    return float(chi2.sf(surplus @ np.linalg.pinv(variance[1:, 1:]) @ surplus, len(surplus)))
