"""The one warning that a query gives where it has no answer."""

import numpy as np

from econml_cqc._designs.limits import Limits
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._surface.query import Query

PHRASE = "cannot be answered"
_LEVELS = np.arange(1, 1000)[None] / 1000


def about_query(fit: Fit, query: Query, sides: tuple[int, ...]) -> str | None:
    """`sides` says which of the two outcomes the caller needs."""
    if not sides or query.pair[0] == query.pair[1]:
        return None
    limits = fit.answers.limits(Query.of_everyone(query.pair))
    if limits is None or query.kind != "mean" and _has_all_ranks(limits):
        return None
    missing = np.isnan(fit.answers.outcomes(query)[list(sides)]).any(axis=0)
    return about_points(fit, query, missing & ~fit.answers.uninformed(query)[:, None], sides)


def about_points(
    fit: Fit, query: Query, missing: np.ndarray, sides: tuple[int, ...] = (0, 1), what: str = ""
) -> str | None:
    """`missing` has a first axis along the query's rows."""
    if not missing.any():
        return None
    row = query.rows([int(np.nonzero(missing)[0][0])])
    own = fit.answers.limits(row) or Limits()
    outcomes = fit.answers.outcomes(row.at("quantile", _LEVELS))[:, 0]
    known = np.flatnonzero(~np.isnan(outcomes[list(sides)]).any(axis=0))
    asked = f"{missing.sum():,} of the {missing.size:,} points asked"
    what = what or ("The mean" if query.kind == "mean" else asked)
    cause = f"the follow-up ends at {own.horizon:.6g}"
    if np.isinf(own.horizon):
        share = 1 - np.ptp(own.ranks(row.modifiers))
        cause = f"{share:.1%} of the treated group's earlier rows lie outside the controls' range"
    extent = "No rank has an answer"
    if len(known):
        extent = (
            f"The ranks with an answer run from {_LEVELS[0, known[0]]:g} to "
            f"{_LEVELS[0, known[-1]]:g}, where the last untreated outcome is "
            f"{outcomes[0, known[-1]]:.4g}"
        )
    where = ", for the first such row of X" if query.modifiers.shape[1] else ""
    return (
        f"{what} {PHRASE}, as {cause}. The result is NaN, with an open interval. {extent}{where}."
    )


def _has_all_ranks(limits: Limits) -> bool:
    """If the whole population has, so has every cell."""
    return bool(np.isinf(limits.horizon)) and limits.outside == (0.0, 0.0)
