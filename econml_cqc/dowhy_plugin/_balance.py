"""Warnings for columns that are related to the treatment or the instrument, and should not be."""

import numpy as np
import pandas as pd
from dowhy.causal_identifier import IdentifiedEstimand

from econml_cqc.dowhy_plugin._analysis import Analysis
from econml_cqc.dowhy_plugin._estimand import Roles
from econml_cqc.dowhy_plugin._instrument import backdoor_set
from econml_cqc.dowhy_plugin._target import in_arm, reads_other_columns
from econml_cqc.exceptions import warn

# Standard errors by which an arm's count among selected rows may miss its propensity.
_MOST_IMBALANCE = 3.5
# Of a column of labels, the commonest few: rare ones have no normal z-score.
_MOST_LABELS = 5


def warn_if_selection_is_moved(analysis: Analysis) -> None:
    """A selection on a mediator or a collider shows as arms that the propensity cannot explain."""
    data, roles, target = analysis.data, analysis.roles, analysis.target
    if target.selected is None or not reads_other_columns(target.units, data, roles):
        return
    nuisances, (cause, name) = analysis.learner.nuisances_, analysis.wording.assigned()
    surplus = analysis.row_models.assignment_residuals(analysis.arm_indices[1])
    terms = (roles.weights(data) * target.selected)[nuisances.rows] * surplus
    imbalance = _z_score(terms, roles.clusters(data.iloc[nuisances.rows]))
    if imbalance > _MOST_IMBALANCE:
        warn(
            "The target_units function reads a column that is not adjusted for, and the rows it "
            f"selects are related to {name!r} ({imbalance:.1f} standard errors). If the "
            f"{cause} can change that column, the estimate is biased: select on another. If it "
            "cannot, add the column to effect_modifiers."
        )


def warn_if_instrument_is_related(
    estimand: IdentifiedEstimand, data: pd.DataFrame, roles: Roles
) -> None:
    """An estimator is not shown the graph, so the data must tell what the instrument touches."""
    data, instrument = data[roles.weights(data) > 0], roles.instrument
    if data[instrument].nunique() != 2:
        return  # the fit refuses it
    others = {*backdoor_set(estimand), *estimand.instrumental_variables} - {instrument}
    left_out = [name for name in data if name in others and name not in roles.covariates]
    if names := _related(data, roles, left_out):
        warn(
            f"The instrument {instrument!r} is related to {names}, which 'iv.cqc' does not adjust "
            "for. Unless the instrument causes them, the estimate may be biased: pass "
            f"method_params={{'controls': {[*roles.adjustment, *names]}}}."
        )
    if names := _related(data, roles, roles.modifiers):
        warn(
            f"The effect modifiers {names} are related to the instrument {instrument!r}. If it or "
            "the treatment can change them, the estimate is biased: leave them out. If they come "
            "before it, they are adjusted for and do no harm."
        )


def _related(data: pd.DataFrame, roles: Roles, names: list[str]) -> list[str]:
    weights, clusters = roles.weights(data), roles.clusters(data)

    def centred(values: np.ndarray) -> np.ndarray:
        return values - np.average(values, weights=weights)

    surplus = weights * centred(pd.factorize(data[roles.instrument])[0])
    return [
        name
        for name in names
        if data[name].nunique() > 1
        and any(
            _z_score(surplus * centred(values), clusters) > _MOST_IMBALANCE
            for values in _as_numbers(data[name])
        )
    ]


def _as_numbers(column: pd.Series) -> list[np.ndarray]:
    if pd.api.types.is_numeric_dtype(column):
        return [column.rank(na_option="top").to_numpy(dtype=float)]
    return [in_arm(column, label) for label in column.value_counts().index[:_MOST_LABELS]]


def _z_score(terms: np.ndarray, clusters: np.ndarray) -> float:
    totals = np.bincount(clusters, terms)
    return float(abs(totals.sum()) / (np.linalg.norm(totals) or 1.0))
