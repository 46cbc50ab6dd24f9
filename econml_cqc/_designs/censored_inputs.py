"""`event`, and the times that go with it."""

import numpy as np

from econml_cqc._inputs import Dataset, Schema
from econml_cqc._inputs.extras import LabelColumn
from econml_cqc._inputs.limits import MIN_ARM_ROWS
from econml_cqc._inputs.refusals import check_not_a_covariate
from econml_cqc._inputs.values import Labels
from econml_cqc._inputs.wording import count, listing, quote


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


def check_times(data: Dataset, schema: Schema) -> list[str]:
    if (negative := data.outcome < 0).any():
        raise ValueError(
            f"Y has {count(int(negative.sum()), 'negative time')}, down to {data.outcome.min():g}. "
            "With event, Y is the time from the start to the event or to censoring. Correct those "
            "rows, and pass times, not their logarithms."
        )
    for arm, events in enumerate(np.bincount(data.arm, data.extras["event"]).astype(int).tolist()):
        if events < MIN_ARM_ROWS:
            seen = count(events, "event") if events else "no events"
            raise ValueError(
                f"Arm {quote(schema.arms[arm])} of T has {seen}, "
                f"and each arm needs at least {MIN_ARM_ROWS}. Check that event is 1 where the "
                "event was seen, not where the time is censored; or leave that arm out."
            )
    check_not_a_covariate("event", data, schema)
    return []
