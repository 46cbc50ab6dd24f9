"""What an event study says beside its effects: its settings, thin parts, and the usual estimate."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from econml_cqc._designs.changes_report import ChangesReport
from econml_cqc._designs.schedule import Schedule
from econml_cqc._designs.staggered_inputs import list_periods
from econml_cqc._inputs import Schema
from econml_cqc._rows.totals import Totals

Mixture = tuple[int, ...]

FEWEST_CLUSTERS = 5
"""With fewer treated clusters a variance has almost no degrees of freedom."""
MOST_BUCKETS = 4096
_SIGNS = np.array([1, -1, -1, 1])


@dataclass(frozen=True, kw_only=True)
class StaggeredReport(ChangesReport):
    settings: str
    """The control group and the base period, in which packages differ."""
    clusters: dict[Mixture, int]
    """The treated clusters in each mixture of comparisons."""
    ordinary: dict[int | None, tuple[float, float]] = field(default_factory=dict)
    """Callaway and Sant'Anna's mean and its standard error, by event time, and overall (None)."""
    fewest_clusters: ClassVar[int] = FEWEST_CLUSTERS


def count_treated(sample: Any, mixtures: Iterable[Mixture]) -> dict[Mixture, tuple[int, int]]:
    """Each mixture's treated rows and their clusters. It has none if it lacks any other cell."""
    data, cell = sample.data, sample.cell
    counted = np.full(len(sample), True) if sample.selected is None else sample.selected
    unit = data.extras["source"] if data.cluster is None else data.cluster
    comparison, treated = data.extras["comparison"], counted & (cell == 3)
    seen = np.zeros((comparison.max() + 1, 4), bool)
    seen[comparison[counted], cell[counted]] = True
    comparison, unit, counts = comparison[treated], unit[treated], {}
    for mixture in mixtures:
        is_whole = seen[[k for k in mixture if k < len(seen)]].any(axis=0).all()
        units = unit[np.isin(comparison, mixture) & is_whole]
        counts[mixture] = len(units), len(np.unique(units))
    return counts


def report(design: Any, of_changes: Any, sample: Any, schema: Schema) -> StaggeredReport:
    schedule, time = design.schedule, schema.coding_of("time")
    by_time, by_cohort = schedule.by_event_time(), schedule.by_cohort()
    overall = tuple(np.flatnonzero(schedule.overall_weight).tolist())
    sizes = count_treated(sample, [overall, *by_time.values(), *by_cohort.values()])
    clusters = {mixture: count for mixture, (_, count) in sizes.items()}
    settings = (
        f"{'never' if design.never_only else 'not yet'} treated controls, "
        f"{'varying' if design.varying_base else 'universal'} base period"
        + f", anticipation {design.anticipation}"
        * bool(design.anticipation)
    )
    thin = {
        "overall": {"": clusters[overall]},
        "at event time": {str(e): clusters[mixture] for e, mixture in by_time.items()},
        "in cohort": {
            list_periods(time, schedule.periods[[start]]): clusters[mixture]
            for start, mixture in by_cohort.items()
        },
    }
    described = {
        "lines": (f"Changes-in-changes with staggered starts: {settings}",),
        "warnings": of_changes.warnings + _few_clusters(thin),
        "population": "the treated",
        "sides": ("controls", "cohorts"),
    }
    return StaggeredReport(**vars(of_changes) | described, settings=settings, clusters=clusters)


def _few_clusters(counts: dict[str, dict[str, int]]) -> tuple[str, ...]:
    parts = []
    for kind, by_name in counts.items():
        few = [f"{name} ({n})".strip() for name, n in by_name.items() if n < FEWEST_CLUSTERS]
        parts += [f"{kind} {', '.join(few)}"] * bool(few)
    if not parts:
        return ()
    return (
        f"Some effects rest on fewer than {FEWEST_CLUSTERS} treated clusters, whose number is in "
        f"brackets: {'; '.join(parts)}. Their intervals are rough, and with one cluster have no "
        "bounds. Rely on the effects that pool more cohorts.",
    )


def cell_sums(sample: Any, n_comparisons: int, bucket: np.ndarray, n_buckets: int) -> Totals:
    """For each comparison's cells: the rows, and each bucket's weight and weighted outcome."""
    weight = sample.data.weight * (True if sample.selected is None else sample.selected)
    cell, size = 4 * sample.data.extras["comparison"] + sample.cell, 4 * n_comparisons
    by_bucket = [
        np.bincount(cell * n_buckets + bucket, values, size * n_buckets).reshape(-1, 4, n_buckets)
        for values in (weight, weight * sample.observed)
    ]
    return Totals(rows=np.bincount(cell, minlength=size).reshape(-1, 4), sums=np.array(by_bucket))


def with_sums(report: Any, schedule: Schedule, sums: Totals, schema: Schema) -> StaggeredReport:
    """With the sizes, and the ordinary difference-in-differences, mixed as the CDFs are."""
    weights, outcomes = sums["sums"]
    totals = np.maximum(weights.sum(axis=2, keepdims=True), 1e-300)
    means = outcomes.sum(axis=2, keepdims=True) / totals
    effects, errors = means[..., 0] @ _SIGNS, _SIGNS @ ((outcomes - means * weights) / totals)
    n_units = max(int(np.count_nonzero(weights.any(axis=(0, 1)))), 2)
    treated = weights[:, 3] * weights.any(axis=2).all(axis=1, keepdims=True)

    def mixed(mixing: np.ndarray) -> tuple[float, float]:
        shares = mixing[:, None] * treated / max(mixing @ treated.sum(axis=1), 1e-300)
        effect = shares.sum(axis=1) @ effects
        influence = shares.sum(axis=1) @ errors + (effects - effect) @ shares
        stderr = np.linalg.norm(influence) * np.sqrt(n_units / (n_units - 1))
        # One treated cluster has no spread, so its own error is unknown.
        return float(effect), float(stderr) if shares.any(axis=0).sum() > 1 else np.inf

    ordinary = {e: mixed(1.0 * (schedule.event_time == e)) for e in schedule.by_event_time()}
    time: Any = schema.coding_of("time")
    cohorts = (
        f"{time.text(schedule.periods[start])} ({sums['rows'][mixture[0], 2]:,})"
        for start, mixture in schedule.by_cohort().items()
    )
    sizes = (
        f"Cohorts, with their rows in the base period: {', '.join(cohorts)}; "
        f"{len(schedule.periods)} periods"
    )
    return replace(report, sizes=sizes, ordinary={**ordinary, None: mixed(schedule.overall_weight)})
