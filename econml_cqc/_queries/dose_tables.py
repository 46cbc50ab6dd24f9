"""The columns of a dose-response curve."""

from typing import Any

import numpy as np

from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inference.answers import Measure, critical_value
from econml_cqc._inference.draws import Draws, band_critical_value
from econml_cqc._inference.uncertainty import DRAWN_POINTS
from econml_cqc._surface.query import Query


def of_curve(
    fit: Fit, query: Query, measure: Measure | None, alpha: float, uniform: bool
) -> dict[str, np.ndarray]:
    """`value`, `stderr`, `lower` and `upper`, flattened, at the first of each row's two doses."""
    answers: Any = fit.answers
    least, most = fit.design.bins.span  # type: ignore[attr-defined]

    def draws(rows: slice) -> Draws:
        part = query.rows(rows)
        return (answers.draws(part) if measure is None else answers.measured(part, measure)).first

    step = max(DRAWN_POINTS // query.values.shape[1], 1) if measure is None else 1
    batches = [slice(start, start + step) for start in range(0, len(query.values), step)]
    z = critical_value(alpha)
    if uniform and answers.has_intervals:
        z = band_critical_value((draws(rows).largest_errors() for rows in batches), alpha)
    parts = [draws(rows).columns(z) for rows in batches]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    doses = np.repeat(query.places[:, -2], query.values.shape[1])
    value = np.where((doses < least) | (doses > most), np.nan, columns.pop("effect"))
    return {"value": value, **columns}
