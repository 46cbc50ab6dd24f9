"""What a before-and-after fit says beside its effects: ties, ranges, and the usual estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.limits import Listing, Report
from econml_cqc._designs.two_by_two import total_stderr
from econml_cqc._inputs import Schema
from econml_cqc._numeric.arrays import spaced_rows

_MATERIAL = 1.5
"""Over √n, for n earlier controls: the share that may lie beyond them on one side, and the mean
still be given. The last few percent of a normal tail lie 0.4 standard deviations beyond where they
start, and the mean's standard error is about 2/√n, so such rows move it by under a third of
that."""
_THIN, _THIN_SHARE = 0.02, 0.03
"""As for the overlap of the treatment."""
_MOST_POINTS = 2000


@dataclass(frozen=True, kw_only=True)
class ChangesReport(Report):
    """With how F* moves if every tied row is put at the bottom of its tie, and at the top."""

    outcomes: np.ndarray
    """(m,), increasing."""
    cdf_shifts: np.ndarray
    """(4, m + 1): for each of `Mapped.ends`, below the first of those, then from each on. Fits of
    earlier releases have only the first two."""
    mean_shifts: np.ndarray
    """(4,)."""


def is_material(shares: Sequence[float], n_controls: float) -> bool:
    return bool(max(shares) > _MATERIAL / np.sqrt(n_controls))


def report(sample: Any, comparison: Comparison) -> ChangesReport:
    """The ties and the warnings, which a mixture of two-by-twos has too."""
    cell, mapped = sample.cell, sample.mapped
    weight = comparison.untreated.inverse_weight[cell == 2]
    weight = weight / weight.sum()
    versions = np.c_[mapped.outcome, mapped.ends][cell == 2].T
    outcomes = np.unique(versions[:, (versions != versions[0]).any(axis=0)])
    if len(outcomes) > _MOST_POINTS:  # by rank, so that every heavy tie stays
        outcomes = np.unique(np.sort(versions, axis=None)[spaced_rows(versions.size, _MOST_POINTS)])
    cdfs = np.array(
        [
            np.bincount(np.searchsorted(outcomes, own), weight, len(outcomes) + 1).cumsum()
            for own in versions
        ]
    )
    shares = [float(weight @ (mapped.outside[cell == 2] == side)) for side in (-1, 1)]
    is_far = is_material(shares, sample.count_controls(np.arange(len(cell))))
    warnings = _outside(shares) if is_far else None, _thin(sample, comparison)
    return ChangesReport(
        (),
        tuple(text for text in warnings if text),
        outcomes=outcomes,
        cdf_shifts=np.pad(cdfs[1:] - cdfs[0], ((0, 0), (1, 0)))[:, :-1],
        mean_shifts=(versions[1:] - versions[0]) @ weight,
    )


def described(report: ChangesReport, sample: Any, schema: Schema) -> ChangesReport:
    name, later = schema.coding_of("post").name, schema.levels_of("post")[1]
    return replace(
        report,
        lines=(f"Changes-in-changes, with {name} = {later} after",),
        listings=(_difference_of_means(sample),),
        population="the treated group, after",
        sides=tuple(f"{schema.treatment_name} = {label}" for label in schema.arms),
        sizes=list_sizes(np.bincount(sample.cell), schema),
    )


def list_sizes(sizes: np.ndarray, schema: Schema) -> str:
    groups = (
        f"{schema.treatment_name} = {label} ({sizes[2 * k]:,} rows before, {sizes[2 * k + 1]:,} "
        "after)"
        for k, label in enumerate(schema.arms)
    )
    return "Groups, control first: " + ", ".join(groups)


def _difference_of_means(sample: Any) -> Listing:
    cell, weight = sample.cell, sample.counted_weight * sample.data.seen
    weight, signs = weight / np.bincount(cell, weight)[cell], np.array([1, -1, -1, 1])
    means = np.bincount(cell, weight * sample.observed)
    stderr = total_stderr(
        signs[cell] * weight * (sample.observed - means[cell]), sample.data.cluster
    )
    rows = {"difference-in-differences of means": (float(signs @ means), stderr)}
    return Listing("For comparison, with no covariates", ("estimate", "standard error"), rows)


def _outside(shares: list[float]) -> str:
    return (
        f"{sum(shares):.1%} of the treated group's earlier rows lie outside the range of the "
        f"controls like them: {shares[0]:.1%} below, and {shares[1]:.1%} above. What time does to "
        "such outcomes is unknown, so those ranks, and the mean, have no answer and give NaN. Ask "
        f"at quantiles between {shares[0]:.2f} and {1 - shares[1]:.2f}, or find closer controls."
    )


def _thin(sample: Any, comparison: Comparison) -> str | None:
    limits = _THIN * np.minimum(1, 2 * sample.of_comparison(sample.whole.cell_shares))[..., :3]
    thin = (sample.chance[:, :3] < limits).any(axis=1)
    share = np.average(thin, weights=comparison.treated.target_weight)
    if share < _THIN_SHARE:
        return None
    return (
        f"Poor overlap: {share:.1%} of the treated group's later rows have covariates with less "
        f"than a {limits.max():.2g} chance of one of the other three cells. Effects for such rows "
        "are extrapolated by the models. Restrict the data to where all four occur, or drop "
        "covariates that predict only the group or the period."
    )
