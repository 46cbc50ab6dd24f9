"""From a user's arguments to a checked query, and from its answers to their shapes."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inference.answers import Uncertainty
from econml_cqc._inputs import broadcast_query, check_aligned
from econml_cqc._inputs.tables import read_table
from econml_cqc._numeric.arrays import column_ranges
from econml_cqc._queries import unanswered
from econml_cqc._queries.inference_results import Backing, EffectResults, MeanResults
from econml_cqc._queries.risks import why_not_quantiles
from econml_cqc._surface.query import Query
from econml_cqc.exceptions import warn

Bounds = tuple[Any, Any]

_FEWEST_BEYOND = float(-np.log(0.025))
"""With fewer rows expected beyond a quantile, there may well be none: (1 − τ)ⁿ exceeds 2.5%."""
_UNINFORMED = (
    "has no rows like it in one of the arms, or for an instrument no clear sign of compliers. The "
    "data say nothing of the effect there: its interval has no bounds, and any estimate is the "
    "model's extrapolation"
)
_INTERPOLATED = (
    "is a value that no training row had, so the result is interpolated between the cells round "
    "it. Ask at values that occur, or fit with model_final='spline'"
)


@dataclass(frozen=True)
class Question:
    fit: Fit
    query: Query
    shape: tuple[int, ...]
    row_weight: np.ndarray | None = None

    @property
    def one_a_row(self) -> bool:
        """Whether the result has one value for each row of X, so that its mean is a number."""
        return len(self.shape) == 1 and self.query.values.shape[1] == 1

    def shaped(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.shape)

    def averaged(self, values: np.ndarray) -> Any:
        """The mean over rows of (n, m) values."""
        return self.summary_shaped(np.average(values, axis=0, weights=self.row_weight))

    def summary_shaped(self, means: np.ndarray) -> Any:
        return means[0] if self.one_a_row else means

    def effects(self) -> np.ndarray:
        return self.fit.answers.effects(self.query)

    def uncertainty(self) -> Uncertainty:
        if not self.fit.answers.has_intervals:
            raise ValueError(
                "This fit has no intervals. They come with inference='auto' for a model_final that "
                "is linear in its parameters, with solver='auto' and fold_agg='pool'; this one has "
                f"model_final={self.fit.diagnostics.final_model}. Refit with fit(..., "
                "inference='bootstrap'), which serves every model."
            )
        return self.fit.answers.uncertainty(self.query)

    def interval(self, alpha: float, uniform: bool = False) -> Bounds:
        lower, upper = self.uncertainty().interval(alpha, uniform)
        return self.shaped(lower), self.shaped(upper)

    def mean_uncertainty(self) -> Uncertainty:
        weight = np.ones(len(self.query.values)) if self.row_weight is None else self.row_weight
        return self.uncertainty().averaged(weight)

    def mean_interval(self, alpha: float, uniform: bool = False) -> Bounds:
        lower, upper = self.mean_uncertainty().interval(alpha, uniform)
        return self.summary_shaped(lower[0]), self.summary_shaped(upper[0])

    def inference(self) -> EffectResults:
        mean_shape = self.shape[1:] if len(self.shape) == 2 or self.one_a_row else None
        return EffectResults(
            Backing((self.uncertainty(),), self.shape), mean_shape, **self._names()
        )

    def mean_inference(self) -> MeanResults:
        shape = self.shape if self.one_a_row else self.query.values.shape
        rows = Backing((self.uncertainty(),), shape)
        mean = rows.averaged(shape[1:], self.row_weight)
        return MeanResults.of(rows, mean, self.row_weight, **self._names())

    def _names(self) -> dict[str, list[str]]:
        values, kind = self.query.values, self.query.kind
        labels = [self.fit.schema.treatment_name]
        if not self.one_a_row:
            shared = (values == values[0]).all()
            labels = [
                f"{kind}={v:g}" if shared else f"{kind}[{k}]" for k, v in enumerate(values[0])
            ]
        return {"output_names": [self.fit.schema.outcome_name], "treatment_names": labels}


def ask(
    fit: Fit,
    X: Any,
    y0: Any = None,
    quantile: Any = None,
    T0: Any = None,
    T1: Any = None,
    sample_weight: Any = None,
    tabulated: bool = False,
    sides: tuple[int, ...] = (0, 1),
    checked: bool = True,
) -> Question:
    """In a table the arms must differ, and no X means everyone, even after a fit with X.

    `sides` says which of the two outcomes are wanted, and so must be known.
    """
    if y0 is not None and quantile is not None:
        raise ValueError("Both y0 and quantile were given. Ask at one of them, or at neither.")
    pair = fit.schema.arm_pair(T0, T1)
    if tabulated:
        distinct(pair)
    everyone = tabulated and X is None and bool(fit.schema.modifiers.names)
    weight = None if sample_weight is None else _row_weights(X, sample_weight)
    if (
        weight is not None
        and not weight.all()
        and np.ndim(T0) == np.ndim(T1) == 0
        and np.size(y0 if quantile is None else quantile) == 1
    ):
        # Rows of zero weight are left out, and so are not judged either.
        kept = np.flatnonzero(weight)
        modifiers = fit.schema.modifiers.encode(read_table(X, "X").take(kept), len(kept))
        X, weight = None, weight[kept]
    else:
        modifiers = np.empty((1, 0)) if everyone else fit.schema.modifiers.transform(X)
    modifiers, doses = fit.schema.with_doses(modifiers, T0, T1)
    if doses is not None and weight is not None:
        weight = np.resize(weight, len(doses))
    n = len(modifiers)
    kind: Literal["y0", "quantile", "mean"]
    kind = "y0" if y0 is not None else "mean" if quantile is None else "quantile"
    values, shape = np.zeros((n, 1)), (n,)
    if kind != "mean":
        given = y0 if kind == "y0" else quantile
        check_aligned(X, given, kind)
        values, shape = broadcast_query(given, n, kind)  # type: ignore[assignment]
    query = Query(modifiers, kind, values, pair, "everyone" if everyone else "fit", doses)
    if checked:
        warn_of_doubt(fit, query, sides, stacklevel=5)
    return Question(fit, query, shape, weight)


def warn_of_doubt(
    fit: Fit, query: Query, sides: tuple[int, ...] = (0, 1), stacklevel: int = 4
) -> None:
    if fit.schema.binary_values and query.kind != "mean":
        warn(why_not_quantiles(fit.schema), stacklevel=stacklevel)
    elif message := unanswered.about_query(fit, query, sides) or _far_outside(fit, query):
        warn(message, stacklevel=stacklevel)


def distinct(pair: tuple[int, int]) -> tuple[int, int]:
    if pair[0] == pair[1]:
        raise ValueError("T0 and T1 name the same arm. Name two different arms.")
    return pair


def _row_weights(X: Any, sample_weight: Any) -> np.ndarray:
    n_rows = 1 if X is None else read_table(X, "X").n_rows
    check_aligned(X, sample_weight, "sample_weight")
    weight = np.asarray(sample_weight, dtype=float).ravel()
    if (
        len(weight) != n_rows
        or not np.isfinite(weight).all()
        or weight.min() < 0
        or not weight.any()
    ):
        raise ValueError(
            f"sample_weight has {len(weight):,} values from {weight.min(initial=np.inf):g}. Pass "
            f"one finite weight for each of the {n_rows:,} rows of X, none negative, not all 0."
        )
    return weight


def _far_outside(fit: Fit, query: Query) -> str | None:
    if fit.report and (message := fit.report.doubt(query.doses, query.modifiers)):
        return message
    summary, columns = fit.diagnostics, fit.schema.modifiers
    arm, values = fit.schema.arms[query.pair[0]], query.values
    values = values[:1] if values.strides[0] == 0 else values
    if query.kind == "y0":
        seen = summary.outcome_quantiles[query.pair[0]]
        if message := _beyond("y0", (values.min(), values.max()), seen, f"outcomes under {arm!r}"):
            return message
    if query.kind == "quantile" and (message := too_few_beyond(fit, query)):
        return message
    if query.answered_by == "everyone":
        return None
    ranges = column_ranges(query.modifiers).tolist()
    for position, asked in zip(columns.source, ranges, strict=True):
        name = columns.names[position]
        if name not in columns.levels:
            seen = summary.modifier_values[name]
            if message := _beyond(f"X column {name!r}", asked, seen, "training values"):
                return message
    return _between_values(fit, query) or _without_rows(fit, query)


def _without_rows(fit: Fit, query: Query) -> str | None:
    """Rows of X that the data say little or nothing of."""
    if query.pair[0] == query.pair[1]:
        return None
    marked = fit.answers.uninformed(query), fit.answers.interpolated(query)
    for cause, rows in zip((_UNINFORMED, _INTERPOLATED), marked, strict=True):
        if rows.any():
            first = fit.schema.modifiers.decode(query.modifiers[rows][:1]).to_dict("records")[0]
            others = f" (one of {rows.sum():,} such rows)" if rows.sum() > 1 else ""
            return f"X = {first}{others} {cause}."
    return None


def _between_values(fit: Fit, query: Query) -> str | None:
    """Among cells, a value inside a binary column is most likely a level given in X's place."""
    columns = fit.schema.modifiers
    if query.pair[0] == query.pair[1] or not fit.answers.has_cells(query):
        return None
    for position, asked in zip(columns.source, query.modifiers.T, strict=True):
        name = columns.names[position]
        if (
            name in columns.levels
            or len(seen := np.unique(fit.diagnostics.modifier_values[name])) != 2
        ):
            continue
        if len(odd := asked[(seen[0] < asked) & (asked < seen[1])]):
            return (
                f"X column {name!r} is {odd[0]:.4g}, between its two training values, {seen[0]:g} "
                f"and {seen[1]:g}, so the result is interpolated. Ask at one of those; and give "
                "levels by name, as quantile=..."
            )
    return None


def too_few_beyond(fit: Fit, query: Query) -> str | None:
    if query.pair[0] == query.pair[1]:
        return None
    rows = fit.answers.cell_rows(query)
    rows[np.isnan(rows)] = fit.diagnostics.arm_sizes[list(query.pair)].min()
    tails = np.minimum(query.values.min(axis=1), 1 - query.values.max(axis=1))
    worst = np.argmin(rows * tails)
    if (beyond := rows[worst] * tails[worst]) >= _FEWEST_BEYOND:
        return None
    level = max(query.values[worst], key=lambda value: abs(value - 0.5))
    return (
        f"A quantile of {level:g} lies near or beyond the last of the {rows[worst]:,.0f} effective "
        f"rows of the smaller arm, with {beyond:.2g} expected past it. The effect there is an "
        "extrapolation, and its interval is wide and rough. Ask at a less extreme one."
    )


def _beyond(name: str, asked: Bounds, seen: np.ndarray, what: str) -> str | None:
    low, high = seen.item(0), seen.item(-1)
    below, above = low - asked[0], asked[1] - high
    if max(below, above) <= (high - low) / 2:
        return None
    return (
        f"{name} reaches {asked[0] if below > above else asked[1]:.4g}, far outside the {what}, "
        f"which run from {low:.4g} to {high:.4g}. The result there is an extrapolation; check the "
        "units."
    )
