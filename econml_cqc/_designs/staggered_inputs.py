"""`cohort` and `time`: whether they describe staggered starts, and what is left out of them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

from econml_cqc._designs.schedule import FEWEST_ROWS, Schedule
from econml_cqc._inputs import Dataset, Schema
from econml_cqc._inputs.periods import PeriodColumn
from econml_cqc._inputs.wording import count

COHORT, TIME = PeriodColumn("cohort", finite=False), PeriodColumn("time")

_MAKE_COHORT = (
    "cohort is the first treated period, in all of a unit's rows, and NaN if there is none. From a "
    "0/1 column of treatment, make it with "
    "data.time.where(data.treated == 1).groupby(data.unit).transform('min')."
)
_MOST_LISTED = 6
_BEYOND_CHANCE = 1e-3


def check_columns(data: Dataset, schema: Schema) -> None:
    cohort, time = data.extras["cohort"], data.extras["time"]
    periods, codings = np.unique(time), [_coding(schema, name) for name in ("cohort", "time")]
    if len(periods) < 2:
        raise ValueError(
            f"time is {codings[1].text(periods[0])} in every row, but an event study needs periods "
            "before and after a start. For one period, use CQCLearner."
        )
    _check_units(data, codings[1])
    if np.isin(cohort, (0, 1)).all() and cohort.any() and not periods[0] < 1 <= periods[-1]:
        raise ValueError(
            f"cohort holds only 0 and 1, as a column of treatment does. {_MAKE_COHORT}"
        )
    if codings[0].dated != codings[1].dated and (np.isfinite(cohort) & (cohort != 0)).any():
        kinds = ["dates" if coding.dated else "numbers" for coding in codings]
        raise ValueError(f"cohort holds {kinds[0]} and time holds {kinds[1]}. Give both alike.")
    if not codings[0].dated and 0 in periods and 0 in cohort:
        raise ValueError(
            "cohort is 0 in some rows, and 0 is also a period, so it may mean never treated or "
            "treated from period 0. Give the never treated NaN; or add 1 to every period and start."
        )


def check_schedule(
    schedule: Schedule, data: Dataset, schema: Schema, never_only: bool
) -> list[str]:
    """Refuses a schedule that has no effect to estimate, and warns of what it leaves out."""
    sizes, starts, time = schedule.census(data)[0], schedule.starts, _coding(schema, "time")
    n_periods, base = len(schedule.periods), starts - 1 - schedule.anticipation
    in_data = starts < n_periods
    has_base = in_data & (base >= 0) & (sizes[np.arange(len(starts)), base.clip(0)] > 0)
    if not len(schedule):
        raise ValueError(_why_empty(schedule, time, in_data, has_base, never_only))
    is_treated = np.isin(np.arange(len(starts)), schedule.cohort)
    stands_for = np.isin(schedule.slots(data) // n_periods, schedule.cohort)
    units = np.arange(len(data.arm)) if data.cluster is None else data.cluster
    if np.ptp(units[stands_for]) == 0:
        raise ValueError(
            "All the treated rows are in one cluster of groups, so the effect cannot be told from "
            "that cluster's own course. Use finer groups, or add treated units."
        )

    def named(cohorts: np.ndarray) -> str:
        return list_periods(time, schedule.periods[starts[cohorts]])

    messages = []
    if (early := in_data & (base < 0)).any():
        messages.append(
            f"{count(int(sizes[early].sum()), 'row')} of units that are treated"
            f"{', or anticipate it,' if schedule.anticipation else ''} from the first period are "
            "left out, as they have no untreated period. If their cohort is a code for never "
            "treated, make it NaN."
        )
    if (unseen := in_data & ~early & ~has_base).any():
        messages.append(
            f"No effect is estimated for the cohorts of {named(unseen)}, which have no rows in "
            f"their base period. {_MAKE_COHORT}"
        )
    compared = np.zeros(sizes.shape, bool)
    compared[schedule.cohort, schedule.period] = True
    lost = has_base[:, None] & (np.arange(n_periods) >= starts[:, None]) & (sizes > 0) & ~compared
    if lost.any():
        only_controls = has_base & ~is_treated
        messages.append(
            f"{count(int(sizes[lost].sum()), 'treated row')} in "
            f"{list_periods(time, schedule.periods[lost.any(axis=0)])} are left out, for want of "
            f"{FEWEST_ROWS} untreated rows in several clusters to compare them with."
            + f" No effect is estimated for those who start in {named(only_controls)}."
            * bool(only_controls.any())
        )
    return messages + _between_periods(schedule, data, time) + _changing_mix(schedule, data, time)


def list_periods(coding: Any, periods: np.ndarray) -> str:
    texts = [coding.text(period) for period in periods]
    if len(texts) > _MOST_LISTED:
        texts = [*texts[: _MOST_LISTED - 2], "...", texts[-1]]
    return ", ".join(texts)


def _coding(schema: Schema, argument: str) -> Any:
    return schema.coding_of(argument)


def _why_empty(
    schedule: Schedule, time: Any, in_data: np.ndarray, has_base: np.ndarray, never_only: bool
) -> str:
    first, last = map(time.text, schedule.periods[[0, -1]])
    if not in_data.any():
        return f"No cohort starts by the last period, {last}, so no row is treated. {_MAKE_COHORT}"
    if not has_base.any():
        waiting = (
            f" With anticipation={schedule.anticipation}, it must be that many periods earlier."
        )
        return (
            f"No cohort has rows in the period before its start; the periods run from {first} to "
            f"{last}.{waiting * bool(schedule.anticipation)} {_MAKE_COHORT}"
        )
    remedy = (
        "Try control_group='not_yet_treated', which compares each cohort with the later ones too."
        if never_only
        else "Add units that are treated later, or never: their cohort is NaN."
    )
    return (
        f"There are no usable controls. A comparison needs {FEWEST_ROWS} rows that are "
        f"{'never' if never_only else 'not yet'} treated, in more than one cluster, both before a "
        f"cohort's start and after it. {remedy}"
    )


def _check_units(data: Dataset, time: Any) -> None:
    """A cluster may hold several cohorts, as a region does. One with a row a period is a unit."""
    if data.cluster is None:
        return
    cohort = np.nan_to_num(data.extras["cohort"], nan=0, posinf=0)
    rows = pd.DataFrame({"unit": data.cluster, "time": data.extras["time"], "cohort": cohort})
    if rows.duplicated(["unit", "time"]).any():
        return
    rows = rows.sort_values(["unit", "time"])
    earlier = rows.groupby("unit").cohort.shift()
    changes = rows[earlier.notna() & (earlier != rows.cohort)]
    is_indicator = np.isin(cohort, (0, 1)).all()
    was_treated = is_indicator | (earlier[changes.index] < changes.time)
    if len(stops := changes[(changes.cohort == 0) & was_treated]):
        raise ValueError(
            f"The treatment switches off for {count(stops.unit.nunique(), 'unit')} of groups, "
            f"first in {time.text(stops.time.min())}, but once treated a unit must stay so. Drop "
            f"those units, or study the effect of having ever been treated. {_MAKE_COHORT}"
        )
    if len(changes):
        units = count(changes.unit.nunique(), "unit")
        raise ValueError(f"cohort varies within {units} of groups. {_MAKE_COHORT}")


def _between_periods(schedule: Schedule, data: Dataset, time: Any) -> list[str]:
    dates, periods = np.unique(data.extras["cohort"]), schedule.periods
    dates = dates[(periods[0] < dates) & (dates < periods[-1]) & ~np.isin(dates, (0, *periods))]
    if not len(dates):
        return []
    return [
        f"{count(len(dates), 'start')} in cohort, such as {time.text(dates[0])}, fall between the "
        "periods of time, and each is moved to the next period. If a period is a span within which "
        "treatment began, that span would count as untreated: give it as the cohort."
    ]


def _changing_mix(schedule: Schedule, data: Dataset, time: Any) -> list[str]:
    """Pooled controls show what time does only if their cohorts' shares stay as they were."""
    slot, shape = schedule.slots(data), (len(schedule.starts), len(schedule.periods))
    totals, squares = (
        np.bincount(slot, data.weight**power, np.prod(shape)).reshape(shape) for power in (1, 2)
    )
    for k in np.flatnonzero(schedule.controls.sum(axis=1) > 1):
        both = np.ix_(schedule.controls[k], [schedule.base[k], schedule.period[k]])
        sizes = totals[both].sum(axis=0)
        shares, pooled = totals[both] / sizes, totals[both].sum(axis=1) / sizes.sum()
        # Pearson's test of homogeneity, with each cohort's own mean weight.
        variance = pooled * squares[both].sum(axis=1) / totals[both].sum(axis=1) * np.sum(1 / sizes)
        statistic = np.sum(np.diff(shares)[:, 0] ** 2 / variance)
        if chi2.sf(statistic, len(shares) - 1) < _BEYOND_CHANCE / len(schedule):
            first, second = map(time.text, schedule.periods[both[1][0]])
            return [
                f"The mix of cohorts among the controls differs between {first} and {second}: "
                f"one's share moves by {np.abs(np.diff(shares)).max():.0%}. That would pass for an "
                "effect of time. Weight the rows so that each cohort keeps its share, or use "
                "control_group='never_treated'."
            ]
    return []
