"""Everyone's dose moves by a rule (Díaz and van der Laan, 2012).

With d(a, v) the new dose, the two CDF scores are

    ψ₀(t) = 1{Y ≤ t},    ψ₁(t) = F(t | d(A, V), V) + r·(1{Y ≤ t} − F(t | A, V)).

r is the density of the new doses over that of the old, given V. A row that stays has 1 of it.
The rest is q/p in the row's bin: p is the classifier's chance of that bin, and q the chance that
moves into it. What moves to a dose between two bins' means is split between them so as to keep its
mean, so a heap that lands where no heap was is matched with the doses around it.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.doses import HALVES, DoseDesign, DoseSample, DoseWording
from econml_cqc._designs.limits import Report
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Pair
from econml_cqc._inputs import Columns, Dataset, Schema
from econml_cqc._inputs.views import View, has_names
from econml_cqc._nuisance.crossfit import CrossFit, covariates_of
from econml_cqc._numeric.arrays import effective_size
from econml_cqc._scores.cdf import AIPWScore

_TRIED_POINTS = slice(2, None, 4)
"""The doses of each bin at which a rule is tried."""
_ROUNDING = 1e-9
# These decide only when to warn, and are conventional.
_UNMATCHED_SHARE, _HELD_SHARE, _FEW_EFFECTIVE_ROWS = 0.03, 0.05, 0.1
_RATIO_ERROR, _Z = 0.1, 3.0


@dataclass(frozen=True, kw_only=True)
class ShiftSample(DoseSample):
    arriving: np.ndarray
    """(n, bins): q, the chance of moving into each bin."""
    staying: np.ndarray
    """(n,): the chance of not moving."""


@dataclass(frozen=True, kw_only=True)
class ShiftReport(Report):
    share_moved: float
    share_held: float
    mean_shift: float
    mean_ratio: float
    effective_rows: float
    share_unmatched: float


class ShiftWording(DoseWording):
    def value_of_treatment(self, arm: int) -> str:
        return f"{self.schema.treatment_name} {('as it is', 'shifted')[arm]}"


@dataclass(frozen=True)
class Shift(DoseDesign):
    shift: Any = 0.0
    dose_range: tuple[Any, Any] = (None, None)
    """No dose moves past these. Once settled, they are numbers within the doses seen."""
    covariate_columns: tuple[Columns, ...] = ()

    fixed_arms = ("observed", "shifted")
    wording = ShiftWording

    def why_not(self, call: str) -> str | None:
        if call == "share_harmed":
            return "Its bounds would rest on the outcome model alone. Use effect_table instead."
        return None

    def settled(self, data: Dataset) -> "Shift":
        design = super().settled(data)
        (least, most), (low, high) = design.bins.span, self.dose_range
        within = (
            least if low is None else max(low, least),
            most if high is None else min(high, most),
        )
        design = replace(design, dose_range=within, covariate_columns=data.columns)
        dose, new = data.extras["T"], design.with_other_doses(data).extras["other_doses"]
        lower = np.flatnonzero(dose <= np.median(dose))[::2]
        alone = design.with_other_doses(data.take(lower)).extras["other_doses"]
        if not np.allclose(alone, new[lower], rtol=0, atol=_ROUNDING * (most - least)):
            raise ValueError(
                "shift(dose, covariates) gives a row another dose when it is called with other "
                "rows. It must treat each row by itself: work out any mean or quantile beforehand, "
                "and draw no random numbers."
            )
        if np.array_equal(new[:, 0], dose):
            raise ValueError(
                f"shift={self.shift!r} moves no row: it leaves every dose as it is, or takes it "
                f"outside the range from {within[0]:.4g} to {within[1]:.4g}. Use a smaller shift. "
                "A function must return the new doses, not the changes."
            )
        return design

    def with_other_doses(self, data: Dataset) -> Dataset:
        dose = data.extras["T"]
        wanted = self._wanted(dose, self._covariates(data))
        new = self._allowed(dose, wanted)
        return data.with_extras(other_doses=new[:, None], held_back=new != wanted)

    def compared_tables(self, own: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, ...]:
        return own, others[:, 0]

    def compare(
        self, sample: Any, pair: Pair, options: Options, given_x: np.ndarray | None
    ) -> Comparison:
        weight, least = sample.counted_weight, self.least_ratio(sample, options)
        ratio, rms, clipped = self._ratios(sample, least)
        low, high = sample.outcome
        observed = AIPWScore(sample.own_table, low, high, weight, weight, weight)
        shifted = sample.moved_score(sample.tables[1], ratio, rms)
        return Comparison(observed, shifted, weight, int(np.sum(clipped & (weight > 0))), least / 2)

    def cell_weights(self, sample: Any, comparison: Comparison) -> list[np.ndarray]:
        return [sample.counted_weight, comparison.treated.inverse_weight]

    def balance_weights(self, sample: Any, pair: Pair, options: Options) -> tuple:
        """The ratio r compares no two sets of rows, so this checks the classifier behind it."""
        arm = sample.data.arm
        chance = sample.propensity[np.arange(len(arm)), arm]
        return arm, sample.counted_weight / np.maximum(
            chance, self.least_ratio(sample, options) / 2
        )

    def report(self, sample: Any, models: CrossFit, schema: Schema, options: Options) -> Report:
        weight, least = sample.counted_weight, self.least_ratio(sample, options)
        ratio, share = self._ratios(sample, least)[0], weight / weight.sum()
        change = sample.data.extras["other_doses"][:, 0] - sample.dose
        unmatched = np.maximum(sample.arriving - sample.chance / least, 0).sum(axis=1)
        report = ShiftReport(
            (),
            sizes=f"Rows: {sample.whole.n_rows:,}",
            sides=HALVES,
            share_moved=float(share @ (change != 0)),
            share_held=float(share @ sample.data.extras["held_back"]),
            mean_shift=float(share @ change),
            mean_ratio=float(share @ ratio),
            effective_rows=effective_size(weight * ratio) * sample.whole.n_rows / len(sample),
            share_unmatched=float(share @ unmatched),
        )
        rule = f"by {self.shift:g}" if isinstance(self.shift, Real) else "by a function"
        lines = (
            f"Shift {rule}, within {self.dose_range[0]:.4g} to {self.dose_range[1]:.4g}: "
            f"{report.share_moved:.1%} of rows move, and the mean dose by {report.mean_shift:.4g}",
            f"Density ratio: mean {report.mean_ratio:.3f}, where 1 is right; "
            f"{report.effective_rows:,.0f} effective rows",
        )
        stderr = float(np.linalg.norm(share * (ratio - report.mean_ratio)))
        kept = effective_size(weight * ratio) / effective_size(weight)
        return replace(report, lines=lines, warnings=self._warnings(report, stderr, kept))

    def _warnings(self, report: ShiftReport, stderr: float, kept: float) -> tuple[str, ...]:
        texts = []
        if report.share_held > _HELD_SHARE:
            texts.append(
                f"The shift would take {report.share_held:.1%} of the rows outside the doses from "
                f"{self.dose_range[0]:.4g} to {self.dose_range[1]:.4g}, so they stay as they are, "
                "and the effect is that of moving the others. Use a smaller shift, or a function "
                "that says what becomes of such rows."
            )
        if report.share_unmatched > _UNMATCHED_SHARE or kept < _FEW_EFFECTIVE_ROWS:
            texts.append(
                f"Poor overlap: the shift takes {report.share_unmatched:.1%} of the rows to doses "
                "that rows like them hardly ever have, and the weights leave "
                f"{report.effective_rows:,.0f} effective rows. The outcome model extrapolates "
                "there. Use a smaller shift."
            )
        elif abs(report.mean_ratio - 1) > max(_RATIO_ERROR, _Z * stderr):
            texts.append(
                f"The density ratio has the mean {report.mean_ratio:.2f}, where 1 is right. Either "
                "model_propensity fits the doses badly, or the shift reaches doses that rows like "
                "these never have; so the result leans on the outcome model. Try a smaller shift, "
                "or another model_propensity."
            )
        return tuple(texts)

    def _ratios(self, sample: ShiftSample, least: float) -> tuple[np.ndarray, ...]:
        """r; its root mean square given the covariates; and whether it was clipped."""
        by_bin = np.minimum(sample.arriving / sample.chance, 1 / least)
        own = by_bin[np.arange(len(sample)), self.bins(sample.dose)]
        stays = sample.data.extras["other_doses"][:, 0] == sample.dose
        # Those who stay are taken to be spread over the bins as everyone is.
        moved = np.sum(sample.chance * by_bin, axis=1)
        squares = np.sum(sample.chance * by_bin**2, axis=1) + sample.staying * (1 + 2 * moved)
        return own + stays, np.sqrt(squares), own >= 1 / least

    def _assemble(self, data: Dataset, *known: Any) -> ShiftSample:
        sample, bins = super()._assemble(data, *known), self.bins
        covariates, tried = self._covariates(data), bins.points[:, _TRIED_POINTS]
        # A constant shift moves every row's chances by the same matrix.
        chance = sample.chance if callable(self.shift) else np.eye(len(bins))
        row, arriving, staying = np.arange(len(chance)), np.zeros(chance.shape), 0.0
        for k, points in enumerate(tried):
            for point, count in zip(*np.unique(points, return_counts=True), strict=True):
                dose, mass = np.full(len(chance), point), chance[:, k] * count / len(points)
                new = self._allowed(dose, self._wanted(dose, covariates))
                # The bin's mean takes the point's step, so that a small step changes little.
                target = np.where(new == bins.end_atom, new, bins.centres[k] + new - dose)
                position = np.interp(target, bins.centres, np.arange(len(bins)))
                below, moving = np.minimum(position.astype(np.intp), len(bins) - 2), new != dose
                arriving[row, below] += mass * moving * (1 - (position - below))
                arriving[row, below + 1] += mass * moving * (position - below)
                staying = staying + mass * ~moving
        if not callable(self.shift):
            arriving, staying = sample.chance @ arriving, sample.chance @ staying
        return ShiftSample(**vars(sample), arriving=arriving, staying=np.asarray(staying))

    def _covariates(self, data: Dataset) -> Any:
        """As the user's function sees them."""
        if not callable(self.shift):
            return None
        columns = self.covariate_columns
        return (View(columns, "own") if has_names(columns) else View())(covariates_of(data))

    def _wanted(self, dose: np.ndarray, covariates: Any) -> np.ndarray:
        if not callable(self.shift):
            return dose + self.shift
        new = np.asarray(self.shift(dose.copy(), covariates.copy()), dtype=float)
        if new.shape != dose.shape or not np.isfinite(new).all():
            fault = (
                f"shape {new.shape}" if new.shape != dose.shape else "missing or infinite values"
            )
            raise ValueError(
                f"shift(dose, covariates) returned {fault}. Return one finite new dose for each of "
                f"the {len(dose):,} rows."
            )
        return new

    def _allowed(self, dose: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """A row stays where it is, rather than move out past an end of the range."""
        low, high = self.dose_range
        rounding = _ROUNDING * (high - low)
        passes = (wanted > np.maximum(high + rounding, dose)) | (
            wanted < np.minimum(low - rounding, dose)
        )
        return np.where(passes, dose, wanted)


def shift_design(shift: Any, dose_range: Any) -> Shift:
    def is_number(value: Any) -> bool:
        return (
            isinstance(value, Real) and not isinstance(value, bool) and not np.isnan(float(value))
        )

    if not (callable(shift) or (is_number(shift) and np.isfinite(shift) and shift != 0)):
        raise ValueError(
            f"shift={shift!r} is not valid. Use the amount by which every dose moves, other than "
            "0, or function(dose, covariates) that returns the new doses."
        )
    ends = (None, None) if dose_range is None else dose_range
    valid = isinstance(ends, tuple | list) and len(ends) == 2
    given = [end for end in ends if end is not None] if valid else []
    if not (valid and all(map(is_number, given)) and (len(given) < 2 or given[0] < given[1])):
        raise ValueError(
            f"dose_range={dose_range!r} is not valid. Use (least, greatest), either of which may "
            "be None for the furthest dose seen."
        )
    return Shift(shift=shift if callable(shift) else float(shift), dose_range=(ends[0], ends[1]))
