"""An estimate's question, asked of the two arms' raw outcomes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from econml_cqc.dowhy_plugin._analysis import Analysis
from econml_cqc.dowhy_plugin._quiet import quietly
from econml_cqc.dowhy_plugin._refits import end_of_follow_up
from econml_cqc.dowhy_plugin._target import in_arm
from econml_cqc.learner import CQCLearner


def unadjusted_effect(analysis: Analysis) -> float:
    """For censored times it is Kaplan and Meier's, and NaN beyond their curves."""
    data, roles, query = analysis.data, analysis.roles, analysis.query
    if analysis.target.selected is not None:
        data = data[analysis.target.selected]
    data = data[(roles.weights(data) > 0) & data[roles.outcome].notna().to_numpy()]
    if analysis.has_horizon:
        return _from_survival_curves(analysis, data)

    def arm(label: object) -> tuple[np.ndarray, np.ndarray]:
        rows = data[in_arm(data[roles.treatment], label)]
        outcomes, weights = rows[roles.outcome].to_numpy(dtype=float), roles.weights(rows)
        order = np.argsort(outcomes)
        return outcomes[order], weights[order] / weights.sum()

    def quantile(outcomes: np.ndarray, shares: np.ndarray, level: float) -> float:
        position = int(np.searchsorted(np.cumsum(shares), level - 1e-12))
        return float(outcomes[min(position, len(outcomes) - 1)])

    untreated, treated = arm(analysis.control), arm(analysis.treated)
    if "y0" in query:
        return quantile(*treated, untreated[1][untreated[0] <= query["y0"]].sum()) - query["y0"]
    if "quantile" in query:
        return quantile(*treated, query["quantile"]) - quantile(*untreated, query["quantile"])
    return float(np.dot(*treated) - np.dot(*untreated))


def _from_survival_curves(analysis: Analysis, data: pd.DataFrame) -> float:
    """With no covariates, the learner's distributions are the Kaplan-Meier curves."""
    roles = replace(analysis.roles, modifiers=[], adjustment=[], groups=None)
    data = data[data[roles.treatment].isin(list(analysis.arms.values()))]
    horizon = min(analysis.horizon, end_of_follow_up(data, roles))
    if horizon < analysis.horizon and not analysis.query:
        return np.nan
    learner = CQCLearner(horizon=horizon, random_state=0, n_jobs=analysis.learner.n_jobs)
    quietly(learner.fit, **roles.fit_arguments(data), inference=None)
    return float(quietly(learner.ate, **analysis.query, **analysis.arms))
