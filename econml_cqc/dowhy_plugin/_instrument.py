"""Which column is the instrument of `iv.cqc`, and what is adjusted for beside it."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from dowhy.causal_identifier import IdentifiedEstimand

_NAMED = "method_params={'iv_instrument_name': ..., 'controls': [...]}"


def uses_instrument(estimand: IdentifiedEstimand) -> bool:
    return estimand.identifier_method == "iv"


def has_instrument(estimand: IdentifiedEstimand) -> bool:
    return (estimand.estimands or {}).get("iv") is not None and bool(
        estimand.instrumental_variables
    )


def check_has_instrument(estimand: IdentifiedEstimand) -> None:
    if not has_instrument(estimand):
        treatment, outcome = estimand.treatment_variable[0], estimand.outcome_variable[0]
        raise ValueError(
            f"'iv.cqc' needs an instrument, and the graph has none for {treatment!r}: a cause of "
            f"it that shares no cause with {outcome!r} and has no other path to it. Add one, or "
            "use method_name='backdoor.cqc'. For an instrument that is valid only given "
            f"covariates, which DoWhy does not find, pass {_NAMED}."
        )


def declare_instrument(estimand: IdentifiedEstimand, name: Any, controls: Sequence[str]) -> bool:
    """Write into the estimand an instrument that is valid only given the controls, as DoWhy finds
    no such instrument. Says whether that was needed."""
    names = list(name) if pd.api.types.is_list_like(name) else [name]
    if not controls or name is None or len(names) != 1:
        return False
    placebo = estimand.treatment_variable == ["placebo"]
    if (
        column := f"placebo_{names[0]}" if placebo else names[0]
    ) in estimand.instrumental_variables:
        return False
    estimand.instrumental_variables = [*estimand.instrumental_variables, column]
    given = f"given {', '.join(map(str, controls))}"
    assumption = f"{column} is as good as random {given}, and acts only through the treatment"
    declared = {"estimand": f"Wald's ratio, {given}", "assumptions": {"Instrument": assumption}}
    estimand.estimands = {**estimand.estimands, "iv": declared}
    return True


def choose_instrument(estimand: IdentifiedEstimand, data: pd.DataFrame, asked: Any) -> str:
    """`asked` is `iv_instrument_name`: None, a name, or DoWhy's list of names."""
    found = sorted(estimand.instrumental_variables, key=str)
    observed = [name for name in found if name in data]  # DoWhy lists hidden nodes too
    if not observed:
        raise ValueError(
            f"The graph's instruments, {found}, are not columns of the data. Add one, or check the "
            "graph's names against the columns."
        )
    names = (
        observed if asked is None else list(asked) if pd.api.types.is_list_like(asked) else [asked]
    )
    if len(names) != 1:
        raise ValueError(
            f"There are several instruments, {names}, and each has compliers of its own. Choose "
            f"one: method_params={{'iv_instrument_name': {observed[0]!r}}}."
            if names
            else f"iv_instrument_name={asked!r} is empty. Name one of {observed}."
        )
    # DoWhy's placebo renames the instruments in the estimand, but not in the estimator.
    for name in (names[0], f"placebo_{names[0]}"):
        if name in observed:
            return name
    raise ValueError(
        f"iv_instrument_name={asked!r} is not an observed instrument in the graph. Name one of "
        f"{observed}. For an instrument that is valid only given covariates, pass {_NAMED}."
    )


def check_binary(instrument: pd.Series) -> None:
    name, count = instrument.name, instrument.nunique()
    if count > 2:
        raise ValueError(
            f"The instrument {name!r} has {count:,} different values, but 'iv.cqc' needs a binary "
            f"one. Cut it in two, such as data[{name!r}] > data[{name!r}].median(), or keep the "
            "rows at two of its values; or use 'iv.instrumental_variable' for a mean effect."
        )


def backdoor_set(estimand: IdentifiedEstimand) -> list[str]:
    return list((estimand.backdoor_variables or {}).get(estimand.default_backdoor_id) or [])


def instrument_adjustment(estimand: IdentifiedEstimand, controls: Sequence[str]) -> list[str]:
    """The user's controls, and what `random_common_cause` has added.

    DoWhy's instruments are valid with no adjustment. Its backdoor set is chosen for the treatment,
    and may hold a descendant of the instrument, or a collider between that and a hidden cause.
    """
    written = (estimand.backdoor_variables or {}).get("iv") or []
    return [*controls, *(name for name in written if name not in backdoor_set(estimand))]
