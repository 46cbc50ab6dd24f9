"""The treatment's labels, and which of them is the control."""

import math
from collections.abc import Iterable, Mapping, Set
from itertools import product
from typing import Any

import numpy as np

from econml_cqc._inputs.limits import MAX_ARMS
from econml_cqc._inputs.tables import read_table
from econml_cqc._inputs.values import Labels, as_word, plain, read_labels
from econml_cqc._inputs.wording import count, listing, quote

# Words that leave no doubt, in any case: (control, treated).
_PLAIN_PAIRS = {
    *(("0", "1"), ("no", "yes"), ("n", "y"), ("false", "true"), ("off", "on")),
    *(("untreated", "treated"), ("unexposed", "exposed"), ("not treated", "treated")),
    *product(
        ("control", "ctrl", "placebo"),
        ("treated", "treatment", "treat", "trt", "intervention", "experimental", "test", "drug"),
    ),
}


def learn_arms(found: Labels, categories: Any) -> tuple[tuple, list[str]]:
    """The arms in order, control first, and a warning if that order is a guess."""
    levels = found.levels
    if len(levels) > MAX_ARMS:
        raise ValueError(
            f"T has {len(levels):,} different values ({listing(levels[:3])}, ...); the limit is "
            f"{MAX_ARMS} arms. The treatment must be discrete: group its values, for example with "
            "pd.cut. For a dose, use CQCDose to compare doses, or CQCShift to move them all."
        )
    if len(levels) == 1:
        raise ValueError(
            f"T is {quote(levels[0])} in every row of positive weight, so there is only one arm. "
            "Pass both treated and untreated rows."
        )
    if any(isinstance(level, float) and math.isinf(level) for level in levels):
        raise ValueError("T has infinite values. Correct them, or leave those rows out.")
    if not (isinstance(categories, str) and categories == "auto"):
        return _as_listed(found, categories), []
    if found.ordered:
        return levels, _if_order_looks_reversed(levels)
    try:
        arms = tuple(sorted(levels))
    except TypeError as error:
        raise ValueError(
            f"T mixes labels of different types: {listing(levels)}. Make them one type, or give "
            "their order with categories=[control, treated]."
        ) from error
    if not isinstance(arms[0], str | bytes):
        return arms, []
    words = tuple(map(as_word, arms))
    if words in _PLAIN_PAIRS:
        return arms, []
    remedy = (
        f"Pass categories={list(arms)!r} to confirm this, or list the control first to change it."
    )
    if words[::-1] in _PLAIN_PAIRS:
        # The order stays, as programs may rely on it.
        remedy = f"That looks reversed: pass categories={list(arms[::-1])!r} to swap them."
    return arms, [
        f"The text labels of T were put in order by sorting: {quote(arms[0])} is taken as the "
        f"control and {quote(arms[1])} as the treated arm. {remedy}"
    ]


def _if_order_looks_reversed(arms: tuple) -> list[str]:
    """`pd.Categorical(labels, ordered=True)` sorts them, which puts "treated" first."""
    if arms != (1, 0) and tuple(map(as_word, arms[::-1])) not in _PLAIN_PAIRS:
        return []
    return [
        f"T is an ordered categorical that lists {quote(arms[0])} first, so that is taken as the "
        f"control and {quote(arms[1])} as the treated arm. That looks reversed: pass "
        f"categories={list(arms[::-1])!r} to swap them, or categories={list(arms)!r} to confirm."
    ]


def find_arm(label: Any, arms: tuple, argument: str) -> int:
    """The position of one label, given alone or repeated for every row."""
    if isinstance(label, Iterable) and not isinstance(label, str | bytes):
        if isinstance(label, tuple) and label in arms:
            return arms.index(label)
        label = _only_label(label, argument)
    label = plain(label)
    try:
        return {arm: position for position, arm in enumerate(arms)}[label]
    except (KeyError, TypeError):
        raise ValueError(
            f"{argument}={quote(label)} is not an arm of the treatment. Use one of {listing(arms)}."
        ) from None


def _only_label(labels: Any, argument: str) -> Any:
    table = read_table(labels, argument)
    if len(table.columns) == 1:
        found = read_labels(table.columns[0], argument)
        if len(found.levels) == 1 and not found.n_missing:
            return found.levels[0]
    raise ValueError(
        f"{argument} must be one label, the same for every row, but this array varies or is "
        "empty. Make one call for each pair of arms."
    )


def _as_listed(found: Labels, categories: Any) -> tuple:
    listed = None
    if isinstance(categories, Iterable) and not isinstance(categories, str | Set | Mapping):
        listed = [plain(label) for label in categories]
        # EconML also takes the nested form of scikit-learn's OneHotEncoder.
        if len(listed) == 1 and isinstance(listed[0], list | tuple | np.ndarray):
            listed = [plain(label) for label in listed[0]]
    try:
        distinct = listed is not None and len(set(listed)) == len(listed)
    except TypeError:
        distinct = False
    if listed is None or not distinct:
        raise ValueError(
            f"categories={quote(categories)} must be 'auto' or a list that names each arm once, "
            f"control first. T holds {listing(found.levels)}."
        )
    as_in_data = {level: level for level in found.levels}
    unlisted = [level for level in found.levels if level not in set(listed)]
    if unlisted:
        raise ValueError(
            f"T holds {listing(unlisted)}, which categories={quote(listed)} does not list. List "
            "every arm, or leave those rows out."
        )
    empty = [label for label in listed if label not in as_in_data]
    if empty:
        raise ValueError(
            f"categories lists {count(len(empty), 'arm')} with no rows in T: {listing(empty)}. "
            f"List only {listing(found.levels)}."
        )
    return tuple(as_in_data[label] for label in listed)
