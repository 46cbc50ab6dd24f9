"""The outcome's distribution at every dose (after Kennedy, Ma, McHugh and Small, 2017).

Let doses be drawn from a reference density g(a | x), whatever W is. For any function b(a, x),

    E_g[b(A′, X)·F(t | A′, V)] + E[b(A, X)·w·(1{Y ≤ t} − F(t | A, V))],    w = g(A | X)/f(A | V),

is doubly robust for E_g[b·F(t | a, x)]. Each row has a few copies at doses A′ from g, which give
the first term, so the error of that average over rows is counted with the second's. For everyone g
is the dose's own density. Given X it is the fitted f(a | x), so that only W is weighted away.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.dose_report import IMPLAUSIBLE, IMPLAUSIBLE_SHARE, DoseReport
from econml_cqc._designs.doses import HALVES, DoseDesign, DoseRowModels, DoseSample
from econml_cqc._designs.limits import Report
from econml_cqc._designs.options import Options
from econml_cqc._designs.row_models import RowScores
from econml_cqc._designs.sample import Pair
from econml_cqc._inputs import Dataset, Schema
from econml_cqc._inputs.doses import DoseSchema
from econml_cqc._nuisance.crossfit import CrossFit, covariates_of
from econml_cqc._nuisance.dose_bins import DoseBins
from econml_cqc._nuisance.dose_classifier import OrderedClassifier
from econml_cqc._numeric.arrays import effective_size
from econml_cqc._rows.hashing import uniform
from econml_cqc._scores.moved import MovedScore

_COPIES_IN_ALL, _COPIES = 60_000, (3, 12)
"""More copies only lower the noise of their average, which the intervals count."""
_SALT = 2017


@dataclass(frozen=True)
class Copies:
    """Rows at their own doses and at m others, under one reference density."""

    reference: np.ndarray
    """(n, bins): g."""
    doses: np.ndarray
    """(n, m)."""
    tables: np.ndarray
    """(n, m, levels)."""
    ratio: np.ndarray
    """(n,): w."""
    ratio_at_copies: np.ndarray
    """(n, m): what w would be there. Its mean is that of w²."""


class TwoDoseRowModels(DoseRowModels):
    def scores(self, arms: tuple[int, int], overlap: bool) -> RowScores:
        """At each dose alone, with no basis: the two nearest bins correct the outcome model."""
        first, second = (self._at(self.design.compared[arm]) for arm in arms)
        return RowScores((first, second), self.sample.scales, self.sample.counted_weight)

    def _at(self, dose: float) -> MovedScore:
        sample, bins = self.sample, self.design.bins
        covariates = np.column_stack([covariates_of(sample.data), np.full(len(sample), dose)])
        table = np.empty_like(sample.own_table)
        for fold in np.unique(sample.fold):
            rows = sample.fold == fold
            table[rows] = self.models.models[0][fold].distributions[0].table(covariates[rows])
        place = np.arange(len(bins))
        nearness = np.maximum(1 - np.abs(place - np.interp(dose, bins.centres, place)), 0)
        least = self.design.least_ratio(sample, self.options) * bins.shares
        ratios = nearness / np.maximum(sample.chance, least)
        own = ratios[np.arange(len(sample)), bins(sample.dose)]
        return sample.moved_score(table, own, np.sqrt(ratios @ nearness))


@dataclass(frozen=True)
class DoseResponse(DoseDesign):
    given_x: OrderedClassifier | None = None
    n_copies: int = 0
    compared: tuple[float, float] = (0.0, 1.0)
    """The doses of `arms_`."""

    row_models = TwoDoseRowModels

    def why_not(self, call: str) -> str | None:
        return (
            "It needs two arms. Put the columns in X and use effect_table, or use CQCShift, whose "
            "arms are the doses as they are and as they would be."
        )

    def read(self, *arguments: Any, **named: Any) -> tuple[Dataset, Schema, list[str]]:
        data, schema, cautions = super().read(*arguments, **named)
        arms = _typical_doses(DoseBins.place(data.extras["T"], data.weight))
        return data, replace(DoseSchema(**vars(schema)), arms=arms), cautions

    def settled(self, data: Dataset) -> "DoseResponse":
        design, given_x = super().settled(data), None
        if data.modifiers.shape[1]:
            # Any reference gives the same estimand, so this one needs no folds.
            known = data.modifiers, data.extras["T"], data.weight
            given_x = OrderedClassifier.select(design.bins, *known, 0, data.cluster).fitted(*known)
        n_copies = int(np.clip(_COPIES_IN_ALL // len(data.arm), *_COPIES))
        return replace(
            design, given_x=given_x, n_copies=n_copies, compared=_typical_doses(design.bins)
        )

    def with_other_doses(self, data: Dataset) -> Dataset:
        """A systematic sample of each reference: everyone's, and then that given X."""
        levels = (np.arange(self.n_copies) + uniform(data.kept, _SALT)[:, None]) / self.n_copies
        doses = [self.bins.quantile(levels)]
        if self.given_x is not None:
            reference = self.given_x.predict_proba(data.modifiers)
            doses.append(self.bins.quantile(levels, reference))
            data = data.with_extras(reference=reference.astype(np.float32))
        return data.with_extras(other_doses=np.hstack(doses))

    def compared_tables(self, own: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, ...]:
        return others[:, self.n_copies // 4], others[:, 3 * self.n_copies // 4]

    def copies(self, sample: DoseSample, options: Options, by_x: bool) -> Copies:
        columns = slice(by_x * self.n_copies, (by_x + 1) * self.n_copies)
        doses = sample.data.extras["other_doses"][:, columns]
        bins = self.bins(np.column_stack([sample.dose, doses]))
        reference, tables = self._reference(sample, by_x), sample.other_tables[:, columns]
        wanted, chance = (np.take_along_axis(p, bins, axis=1) for p in (reference, sample.chance))
        ratios = np.minimum(wanted / chance, 1 / self.least_ratio(sample, options))
        return Copies(reference, doses, tables, ratios[:, 0], ratios[:, 1:])

    def compare(
        self, sample: Any, pair: Pair, options: Options, given_x: np.ndarray | None
    ) -> Comparison:
        """Roughly, a high dose against a low one. It serves the diagnostics, and shows how far the
        seed matters; the answers come from `copies`."""
        ratio, least = self.copies(sample, options, False).ratio, self.least_ratio(sample, options)
        weights = [ratio * (sample.data.arm == k) / sample.arm_shares[k] for k in (0, 1)]
        low, high = map(sample.moved_score, sample.tables, weights, weights)
        return Comparison(
            low, high, sample.counted_weight, int(np.sum(ratio >= 1 / least)), least / 2
        )

    def report(self, sample: Any, models: CrossFit, schema: Schema, options: Options) -> Report:
        bins, weight, stands_for = (
            self.bins,
            sample.counted_weight,
            sample.whole.n_rows / len(sample),
        )
        own, weighted = bins(sample.dose), weight * self.copies(sample, options, False).ratio
        totals, squares = (np.bincount(own, w, len(bins)) for w in (weighted, weighted**2))
        references = [self._reference(sample, by_x) for by_x in (False, sample.has_x)]
        implausible = [
            weight @ (g * (sample.chance < IMPLAUSIBLE * g)) / (weight @ g) for g in references
        ]
        plausible = bins.points[implausible[0] <= IMPLAUSIBLE_SHARE]
        extent = (
            f"from {plausible.min():.4g} to {plausible.max():.4g}" if len(plausible) else "none"
        )
        effective_rows = effective_size(weighted) * stands_for
        report = DoseReport(
            (
                f"Doses from {bins.span[0]:.4g} to {bins.span[1]:.4g}; plausible for nearly "
                f"everyone: {extent}",
            ),
            sizes=f"Rows: {sample.whole.n_rows:,}, worth {effective_rows:,.0f} after weighting",
            sides=HALVES,
            bins=bins,
            given_x=self.given_x,
            rows=np.bincount(own, weight > 0, len(bins)) * stands_for,
            effective_rows=totals**2 / np.maximum(squares, 1e-300) * stands_for,
            implausible=np.array(implausible),
        )
        doubt = report.doubt(np.array([schema.arms]), np.empty((1, 0)))
        return replace(report, warnings=(doubt,) if doubt else ())

    def _reference(self, sample: DoseSample, by_x: bool) -> np.ndarray:
        """(n, bins): g."""
        if by_x:
            return sample.data.extras["reference"]
        return np.broadcast_to(self.bins.shares, sample.chance.shape)


def _typical_doses(bins: DoseBins) -> tuple[float, float]:
    """The quartiles, to three figures of their distance. If they are one dose, it is compared with
    the median of the others, on the side that has more."""
    low, high = bins.quantile(np.array([[0.25, 0.75]]))[0]
    if low == high:
        own = int(bins(low))
        below, above = bins.shares[:own].sum(), bins.shares[own + 1 :].sum()
        other = bins.quantile(np.array([[1 - above / 2 if above >= below else below / 2]]))[0, 0]
        low, high = sorted((low, other))
    decimals = 2 - int(np.floor(np.log10(high - low)))
    rounded = [d if d == bins.end_atom else round(d, decimals) for d in (float(low), float(high))]
    least, most = np.clip(rounded, *bins.span).tolist()
    return least, most
