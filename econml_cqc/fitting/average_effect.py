"""The usual doubly robust (AIPW) average effect, which does not rest on g."""

from dataclasses import replace

import numpy as np

from econml_cqc._parallel import map_chunks
from econml_cqc.fitting.options import Options
from econml_cqc.fitting.sample import Pair, Sample, compare
from econml_cqc.nuisance.table import LEVELS, trapezoid_weights


def table_means(sample: Sample, threads: int) -> np.ndarray:
    """(arms, n): each row's expected outcome under each arm."""
    weights = trapezoid_weights(LEVELS)

    def means(rows: slice) -> list[np.ndarray]:
        return [
            scale.fold(table[rows]) @ weights
            if len(scale.values)
            else scale.fold(table[rows] @ weights)
            for table, scale in zip(sample.tables, sample.scales, strict=True)
        ]

    return np.concatenate(map_chunks(means, len(sample), threads), axis=1)


def average_effect(
    sample: Sample, pair: Pair, means: np.ndarray, options: Options
) -> tuple[float, float, np.ndarray]:
    """The estimate, its standard error, and each row's weight in the population."""
    # Without overlap weights nothing cancels 1/π, so a floor of 0 is only for the final stage.
    comparison = compare(
        sample, pair, replace(options, min_propensity=options.min_propensity or None), None
    )
    outcome, share = sample.data.outcome, comparison.treated.share
    scores = share * (means[pair[1]] - means[pair[0]])
    scores += comparison.treated.inverse * (outcome - means[pair[1]])
    scores -= comparison.untreated.inverse * (outcome - means[pair[0]])
    estimate = scores.sum() / share.sum()
    errors = (scores - estimate * share) / share.sum()
    if sample.data.cluster is not None:
        errors = np.bincount(sample.data.cluster, errors)
    return float(estimate), float(np.sqrt(errors @ errors * len(errors) / (len(errors) - 1))), share
