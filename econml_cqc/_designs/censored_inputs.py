"""`event`, and the times that go with it."""

import numpy as np

from econml_cqc._inputs import Dataset, Schema
from econml_cqc._inputs.extras import LabelColumn
from econml_cqc._inputs.limits import MIN_ARM_ROWS
from econml_cqc._inputs.refusals import check_not_a_covariate, refuse_binary
from econml_cqc._inputs.values import Labels
from econml_cqc._inputs.wording import count, listing, quote

_FURTHEST_ORIGIN = 1e5
"""In spreads of the times. A time beyond the horizon counts as 2e-9 of the horizon later than it,
which up to here moves a mean by at most a five-thousandth of that spread."""


def _order_statuses(labels: Labels) -> tuple:
    """No message names one label as the event: pasted, a wrong guess would reverse the coding."""
    levels = labels.in_order()
    if set(levels) <= {0, 1}:
        return 0, 1
    remedy = (
        "Pass event=(status == happened), where happened is the value that means that the event "
        "was seen, not that the row was still waiting for it."
    )
    if set(levels) <= {1, 2}:
        raise ValueError(
            f"event holds {listing(levels)}, which is ambiguous: in R's survival data 2 is the "
            f"event and 1 is censoring, and elsewhere 2 is a competing event. {remedy}"
        )
    raise ValueError(
        f"event holds {listing(levels, 5)}, but must be two-valued: 1 or True where the event was "
        f"seen, and 0 or False where the time is censored. {remedy}"
    )


EVENT = LabelColumn("event", _order_statuses)


def check_times(data: Dataset, schema: Schema) -> None:
    refuse_binary(schema, "it is hardly a time. Pass the times as Y, or leave event out.")
    if (negative := data.outcome < 0).any():
        raise ValueError(
            f"Y has {count(int(negative.sum()), 'negative time')}, down to {data.outcome.min():g}. "
            "With event, Y is the time from the start to the event or to censoring. Correct those "
            "rows, and pass times, not their logarithms."
        )
    if not data.extras["event"].any():
        raise ValueError(
            "event is 0 or False in every row, so there are no events. Check that it is 1 where "
            "the event was seen, not where the time is censored."
        )
    check_not_a_covariate("event", data, schema)
    _check_origin(data.outcome)


def few_events(arm: np.ndarray, seen: np.ndarray, arms: tuple) -> tuple[str, ...]:
    """Warnings for each arm with few events by the horizon."""
    return tuple(
        f"Arm {quote(label)} of T has {count(events, 'event') if events else 'no events'} up to "
        "the horizon. Intervals see its uncertainty only through its events, so they may be too "
        "narrow. Check that event is 1 where the event was seen, not where the time is censored."
        for label, events in zip(arms, np.bincount(arm, seen).astype(int).tolist(), strict=True)
        if events < MIN_ARM_ROWS
    )


def _check_origin(times: np.ndarray) -> None:
    low, middle, high = np.quantile(np.unique(times), [0.1, 0.5, 0.9])
    if 0 < (high - low) * _FURTHEST_ORIGIN < middle:
        raise ValueError(
            f"The times in Y lie near {middle:.6g} but mostly within {high - low:.3g} of each "
            "other, so they look like dates, not durations. With event, Y is the time since each "
            "row's start: subtract that start."
        )
