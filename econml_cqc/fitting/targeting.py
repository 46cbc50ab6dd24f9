"""Drawing the mean effect that g implies towards the doubly robust average.

The equations for g see only ranks, so they say little about the far tail, where a skewed outcome
keeps much of its mean; and shrinkage pulls the same way. The AIPW average has that information.
The gap between the two is closed in the direction in which shrinkage leaves g least sure. It is
closed nearly whole if g bends in y0, and not at all if g is clearly a shift: then the ranks
estimate the mean better than the outcomes' own average does.
"""

import numpy as np

from econml_cqc._parallel import map_chunks
from econml_cqc.fitting.average_effect import average_scores
from econml_cqc.fitting.comparator import Comparator
from econml_cqc.fitting.reference import TrainedReference
from econml_cqc.fitting.sample import Comparison, Pair, Sample
from econml_cqc.fitting.sandwich import Targeting
from econml_cqc.nuisance.table import trapezoid_weights
from econml_cqc.solvers.adaptive import AdaptiveSolution

# Beyond this, with X, the tails are well resolved, and a mean for each row would cost too much.
_MOST_ROWS = 200_000


def target_mean(
    comparator: Comparator,
    solution: AdaptiveSolution,
    sample: Sample,
    pair: Pair,
    comparison: Comparison,
    reference: TrainedReference,
    standardised: np.ndarray,
    threads: int,
) -> Targeting | None:
    share_closed = (solution.bends - 0.2) / 0.85
    if share_closed <= 0 or (sample.has_x and len(sample) > _MOST_ROWS):
        return None
    share, levels = comparison.treated.share, comparator.mean_levels()
    first, second = comparator.scales

    def at(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        untreated = comparator.untreated(reference.table[rows], levels[None])
        treated = comparator.curve(standardised[rows], untreated)
        effects = (second.fold(treated) - first.fold(untreated)) @ trapezoid_weights(levels)
        slopes = comparator.mean_slopes(
            standardised[rows], untreated, treated, reference.rank_levels
        )
        return effects, (share[rows] if sample.has_x else np.full(1, share.sum())) @ slopes

    effects, slopes = zip(*map_chunks(at, len(reference.table), threads, 1024), strict=True)
    slope = np.sum(slopes, axis=0) / share.sum()
    gaps = (
        average_scores(sample, pair, comparison) - share * np.concatenate(effects)
    ) / share.mean()
    of_theta = slope[: len(solution.theta)]
    direction = solution.slack @ of_theta
    if not of_theta @ direction > 0:
        return None
    # A gap far beyond chance means too stiff a model, which the user is warned of instead.
    reach = 3 * gaps.std() / np.sqrt(len(gaps))
    return Targeting(
        share_closed=share_closed,
        direction=direction / (of_theta @ direction),
        gap=float(np.clip(gaps.mean(), -reach, reach)),
        slope=slope,
        scores=gaps - gaps.mean(),
    )
