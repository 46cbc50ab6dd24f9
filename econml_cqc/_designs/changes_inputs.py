"""`post`: which period is the later, and whether the rows make a two-by-two comparison."""

import re
from typing import Any

import numpy as np

from econml_cqc._inputs import Dataset, Schema
from econml_cqc._inputs.extras import LabelColumn
from econml_cqc._inputs.limits import MIN_ARM_ROWS
from econml_cqc._inputs.refusals import check_not_a_covariate, check_several_clusters
from econml_cqc._inputs.values import Labels, as_word
from econml_cqc._inputs.wording import count, listing, quote

_PERIODS = {("before", "after"), ("pre", "post"), ("no", "yes"), ("false", "true"), ("0", "1")}
_EARLIER = re.compile(r"pre|before|prior|baseline|earl")
_LATER = re.compile(r"post|after|late")
_TWO_BY_TWO = (
    "With several periods or staggered starts, use CQCEventStudy; or pick one two-by-two "
    "comparison, of one cohort and units that are still untreated, before its start and after."
)


def _order_periods(labels: Labels) -> tuple:
    levels = labels.in_order()
    if len(levels) != 2:
        raise ValueError(
            f"post holds {listing(levels, 5)}, but must be two-valued: 0 or False before the "
            f"treatment starts, and 1 or True after. {_TWO_BY_TWO}"
        )
    remedy = (
        f"Pass post=(period == later), where later is whichever of {quote(levels[0])} and "
        f"{quote(levels[1])} comes after the treatment starts."
    )
    if labels.ordered and _reads_as_earlier(*levels[::-1]):
        raise ValueError(
            f"post is an ordered categorical that puts {quote(levels[0])} before "
            f"{quote(levels[1])}, which looks reversed. {remedy}"
        )
    if labels.ordered or not any(isinstance(level, str | bytes) for level in levels):
        return levels
    for order in (levels, levels[::-1]):
        if tuple(map(as_word, order)) in _PERIODS:
            return order
    raise ValueError(
        f"post holds {listing(levels)}, which does not say which period is the later. {remedy}"
    )


POST = LabelColumn("post", _order_periods)


def check_periods(data: Dataset, schema: Schema) -> list[str]:
    if data.n_arms != 2:
        raise ValueError(
            f"T has the groups {listing(schema.arms)}, but must mark one treated group and one "
            f"control group. {_TWO_BY_TWO}"
        )
    post, periods = data.extras["post"], schema.levels_of("post")
    for arm, period in np.ndindex(2, 2):
        rows = (data.arm == arm) & (post == period)
        where = f"with T = {quote(schema.arms[arm])} and post = {quote(periods[period])}"
        if rows.sum() < 2 * MIN_ARM_ROWS:
            raise ValueError(
                f"The cell {where} is {'too small' if rows.any() else 'empty'}: it has "
                f"{count(int(rows.sum()), 'row')}, and each of the four needs at least "
                f"{2 * MIN_ARM_ROWS}. T marks the group that gets treated, in both periods, and "
                "not the rows that are under treatment."
            )
        check_several_clusters(data, rows, where)
    if data.cluster is not None:
        _check_units(data.cluster, data.arm, post)
    check_not_a_covariate("post", data, schema)
    _check_variation(data.outcome, post, periods)
    return _if_merely_alphabetical(*periods)


def _reads_as_earlier(first: Any, second: Any) -> bool:
    """Whether the labels themselves say that `first` comes before `second`."""
    if not any(isinstance(label, str | bytes) for label in (first, second)):
        return bool(first < second)
    words = as_word(first), as_word(second)
    if all(word.isdecimal() for word in words):
        return int(words[0]) < int(words[1])
    leanings = [
        sum(bool(_LATER.match(part)) - bool(_EARLIER.match(part)) for part in parts)
        for parts in (re.findall("[a-z]+", word) for word in words)
    ]
    return words in _PERIODS or leanings[0] < leanings[1]


def _if_merely_alphabetical(earlier: Any, later: Any) -> list[str]:
    """`pd.Categorical(labels, ordered=True)` sorts them, so that order may be nobody's choice."""
    if not (isinstance(earlier, str) and isinstance(later, str)) or earlier > later:
        return []
    if _reads_as_earlier(earlier, later) or earlier[:4].isdecimal():  # dates sort as they should
        return []
    return [
        f"The levels of post are in alphabetical order, so {quote(earlier)} is taken as the period "
        f"before the treatment and {quote(later)} as the one after. To confirm or change this, "
        "pass True for the rows of the later period."
    ]


def _check_variation(outcome: np.ndarray, post: np.ndarray, periods: tuple) -> None:
    if np.ptp(outcome) == 0:
        return  # which every design refuses
    remedies = (
        "The earlier rows then have no ranks to carry forward. If the groups are alike given the "
        "covariates, fit CQCLearner to the later rows.",
        "There are then no distributions to compare. Check that Y was recorded in that period.",
    )
    for period, remedy in enumerate(remedies):
        if np.ptp(outcomes := outcome[post == period]) == 0:
            raise ValueError(
                f"Y is constant where post = {quote(periods[period])}: {outcomes[0]:g} in every "
                f"row. {remedy}"
            )


def _check_units(cluster: np.ndarray, arm: np.ndarray, period: np.ndarray) -> None:
    """A cluster may hold both groups, as a region does; a unit that is seen twice may not."""
    counts = np.bincount(4 * cluster + 2 * period + arm, minlength=4 * cluster.max() + 4)
    counts = counts.reshape(-1, 2, 2)
    present = counts[counts.sum(axis=2).min(axis=1) > 0] > 0
    changed = ~(present[:, 0] & present[:, 1]).any(axis=1)
    steady = present.sum(axis=1).min(axis=1) == 0
    if changed.any() and (counts.sum(axis=2).max() == 1 or steady.mean() > 0.5):
        raise ValueError(
            f"T changes between the periods for {count(int(changed.sum()), 'unit')} of groups, "
            "but a unit cannot change group. T marks the group that gets treated, and must be the "
            f"same in all of a unit's rows. {_TWO_BY_TWO}"
        )
