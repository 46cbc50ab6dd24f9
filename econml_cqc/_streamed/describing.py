"""The diagnostics and the report of a fit, brought from its sample to all the rows."""

from dataclasses import dataclass, replace

import numpy as np

from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options
from econml_cqc._fitting.balance import BalanceSums
from econml_cqc._fitting.diagnostics import summarise_data
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._fitting.scored_rows import ScoredRows
from econml_cqc._inference.buckets import Batch
from econml_cqc._rows.totals import Totals
from econml_cqc._streamed.sampled import SampledSource

_BY_ARM = ("outcome_quantiles", "propensity_counts", "rank_counts")
"""The diagnostics that describe each arm on its own, for which a rare arm's extra rows help."""
_BUCKETS = 4096


@dataclass(frozen=True)
class _Counts:
    design: Design
    options: Options
    balance: BalanceSums

    def __call__(self, batch: Batch) -> Totals:
        sample, bucket = batch.sample, batch.unit % _BUCKETS
        return Totals(
            arms=np.array([len(sample.rows_seen_in(arm)) for arm in range(sample.data.n_arms)]),
            balance=self.balance(sample),
            report=self.design.report_sums(sample, bucket, _BUCKETS, self.options),
        )


def describe_all_rows(fit: Fit, rows: ScoredRows, sampled: SampledSource) -> Fit:
    design, schema, sample, report = fit.design, fit.schema, rows.sample, fit.report
    balance = BalanceSums.plan(design, sample, fit.options, schema)
    sums = rows.total(_Counts(design, fit.options, balance), "Balance")
    # The histograms and percentiles are unweighted, so they leave out the rare levels' extra rows.
    even, by_arm = (
        summarise_data(design, sample.take(np.flatnonzero(kept)), schema, fit.models)
        for but_for in ([], list(sampled.roles.assigned.values()))
        for kept in [sample.from_given(sampled.evenly_drawn(but_for))]
    )
    of_all_rows = {
        "arm_sizes": sums["arms"],
        "n_groups": sampled.count_clusters(),
        "n_clipped": round(fit.diagnostics.n_clipped * rows.n_rows / len(sample)),
        "balance": balance.finish(sums["balance"]),
    }
    summaries = even | {name: by_arm[name] for name in _BY_ARM} | of_all_rows
    warnings = fit.fit_warnings
    note = f"figures are from a sample of {len(sample):,} rows"
    if report is not None:
        revised = design.revised_report(report, sums["report"], sample, schema)
        withdrawn = set(report.warnings) - set(revised.warnings)
        added = tuple(text for text in revised.warnings if text not in report.warnings)
        warnings = tuple(text for text in warnings if text not in withdrawn) + added
        report = replace(
            revised,
            listings=tuple(
                replace(listing, title=f"{listing.title} ({note})") for listing in revised.listings
            ),
        )
    return replace(
        fit,
        diagnostics=replace(fit.diagnostics, **summaries),
        report=report,
        fit_warnings=tuple(
            f"{text} (These {note}.)" if " worth " in text else text for text in warnings
        ),
    )
