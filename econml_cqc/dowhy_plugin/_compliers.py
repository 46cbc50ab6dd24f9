"""The compliers' average of an effect that varies with the modifiers."""

from dataclasses import replace

import pandas as pd

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.dowhy_plugin._estimand import Roles
from econml_cqc.dowhy_plugin._target import ComplierWeights, Target


def among_compliers(
    target: Target, learner: BaseCQC, training: pd.DataFrame, data: pd.DataFrame, roles: Roles
) -> Target:
    """`target`, weighted by who complies. That is known only for the rows of the fit."""
    given = isinstance(target.units, pd.DataFrame)
    if roles.modifiers and (given or not data[roles.modifiers].equals(training[roles.modifiers])):
        wording = f"the compliers at {target.description}, not weighted by who complies"
        return replace(target, description=wording)
    target = replace(target, description=f"the compliers among {target.description}")
    if not roles.modifiers:
        return target
    nuisances = learner.nuisances_
    scores = nuisances._design.scores((0, 1), overlap=False)
    kept = slice(None) if target.selected is None else target.selected[nuisances.rows]
    frame = training.iloc[nuisances.rows[kept]]
    weights = ComplierWeights(scores.mass[kept], scores.weight[kept], roles.clusters(frame))
    return replace(target, frame=frame[roles.modifiers], compliers=weights)
