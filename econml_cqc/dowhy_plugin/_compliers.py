"""The average of an effect that varies with the modifiers, in a population that is estimated: the
compliers, or the overlap population."""

from dataclasses import replace

import pandas as pd

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.dowhy_plugin._estimand import Roles
from econml_cqc.dowhy_plugin._target import ComplierWeights, Target


def among_population(
    target: Target,
    learner: BaseCQC,
    training: pd.DataFrame,
    data: pd.DataFrame,
    roles: Roles,
    arms: tuple,
) -> Target:
    """`target`, weighted by who is in it. That is known only for the rows of the fit."""
    whom = "the compliers" if roles.instrument else "the overlap population"
    who = "who complies" if roles.instrument else "overlap"
    given = isinstance(target.units, pd.DataFrame)
    if roles.modifiers and (given or not data[roles.modifiers].equals(training[roles.modifiers])):
        wording = f"{whom} at {target.description}, not weighted by {who}"
        return replace(target, description=wording)
    target = replace(target, description=f"{whom} among {target.description}")
    if not roles.modifiers:
        return target
    nuisances = learner.nuisances_
    scores = nuisances._design.scores(tuple(map(learner.arms_.index, arms)), overlap=False)
    kept = slice(None) if target.selected is None else target.selected[nuisances.rows]
    frame = training.iloc[nuisances.rows[kept]]
    weights = ComplierWeights(scores.mass[kept], scores.weight[kept], roles.clusters(frame))
    return replace(target, frame=frame[roles.modifiers], compliers=weights)
