"""The final stage over all the rows, for every pair of arms at once. It ends in a plain `Fit`."""

from dataclasses import replace
from itertools import count
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from econml_cqc._designs.sample import Pair
from econml_cqc._distributed.balance import BalancePass
from econml_cqc._distributed.census import Census
from econml_cqc._distributed.curve import WholeCurve
from econml_cqc._distributed.model_free import WholeModelFree
from econml_cqc._distributed.passes import Operations, Passes
from econml_cqc._distributed.pilot import Pilot
from econml_cqc._distributed.strata import Candidates, Strata
from econml_cqc._fitting import checks, pipeline
from econml_cqc._fitting.diagnostics import Diagnostics, summarise_data
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._rows.totals import Totals
from econml_cqc._surface.comparator import Comparator
from econml_cqc._surface.pair import PairFit

_BY_ARM = ("outcome_quantiles", "propensity_counts", "rank_counts")
"""The diagnostics that describe each arm on its own."""


class WholePair:
    """One pair of arms, through the passes."""

    def __init__(self, pilot: Pilot, pair: Pair) -> None:
        self.pilot, self.pair, self.options = pilot, pair, pilot.scorer.options
        stage = pilot.stage
        saturated = (
            stage.design.empirical_in_cells
            and not stage.sample.has_w
            and self.options.featurizer is None
        )
        self.candidates = Candidates.find(
            pair, stage.features.plain(), stage.sample, pilot.stands_for, saturated
        )
        searching = stage.follows_data and not self.candidates.seem_to_cover
        self.curve = WholeCurve(pilot, pair, searching)

    def stratify(self, sums: np.ndarray) -> None:
        stage = self.pilot.stage
        strata = Strata(self.candidates, sums, stage.sample.data.cluster is not None)
        self.free = WholeModelFree(strata, stage.sample, self.options.augmented)
        self.uses_curve = not (stage.follows_data and self.free.covers_population)

    def finish(self, of_curve: Totals, of_cells: Totals, with_sandwich: bool) -> Comparator:
        cells, everyone = self.free.finish(of_cells, with_sandwich)
        comparator = replace(
            self.curve.finish(of_curve, with_sandwich),
            cells=cells,
            cells_answer=self.pilot.stage.follows_data,
            population=everyone,
        )
        self.average, self.n_clipped = self.free.average(), of_curve["n_clipped"]
        sample, pair = self.pilot.ordinary.sample, self.pair
        comparison = self.pilot.ordinary.for_curve(pair)
        share = self.pilot.ordinary.for_population(pair).treated.target_weight
        self.implied = checks.implied_mean(comparator, sample, share)
        thin = checks.overlap(sample, pair, comparison, self.options)
        robust = self.average.estimate, self.average.stderr
        found = [
            thin and f"{thin} (These figures are from a sample of {len(sample):,} rows.)",
            *(self.curve.warnings(of_curve) if self.uses_curve else ()),
            checks.mean_mismatch(self.implied, robust, self.options, thin is not None),
        ]
        self.warnings = [text for text in found if text]
        return comparator

    def describe(self, comparator: Comparator) -> str:
        solved = SimpleNamespace(solution=self.curve.solution)
        fit = SimpleNamespace(comparator=comparator, solved=solved, uses_curve=self.uses_curve)
        return pipeline._describe(cast(PairFit, fit), self.options)


def fit_all_rows(passes: Passes, pilot: Pilot, census: Census, with_sandwich: bool) -> Fit:
    scorer, schema = pilot.scorer, pilot.scorer.schema
    fits = {pair: WholePair(pilot, pair) for pair in scorer.design.pairs(len(schema.arms))}
    balancing = BalancePass.of(list(fits), pilot.stage.sample, schema)

    # What does not depend on the curves is summed along with their first gradients.
    besides: Operations = {("strata", pair): fit.candidates for pair, fit in fits.items()}
    first = _solve(passes, pilot, fits, besides | {"balance": balancing})
    last: Operations = {}
    for pair, fit in fits.items():
        fit.stratify(first.pop(("strata", pair)))
        last["curve", pair] = fit.curve.last_pass(fit.uses_curve)
        last["cells", pair] = fit.free.last_pass()
    sums = passes.total("Intervals", scorer, last)

    comparators = {}
    messages = checks.recalibrated(pilot.models.all_models[0].distributions, schema.arms)
    for pair, fit in fits.items():
        comparators[pair] = fit.finish(sums["curve", pair], sums["cells", pair], with_sandwich)
        label = f"{schema.arms[pair[1]]!r} against {schema.arms[pair[0]]!r}: "
        messages += [(label if len(schema.arms) > 2 else "") + text for text in fit.warnings]
    against_control = [fits[0, arm] for arm in range(1, len(schema.arms))]
    solution, arms = fits[0, 1].curve.solution, census.tallies[scorer.roles.treatment].counts
    of_all_rows = {
        "arm_sizes": np.array([arms[arm] for arm in schema.arms]),
        "n_groups": passes.count_clusters(),
        "final_model": fits[0, 1].describe(comparators[0, 1]),
        "n_clipped": max(fit.n_clipped for fit in fits.values()),
        "implied_ate": np.array([fit.implied[0] for fit in against_control]),
        "solver_path": solution.path,
        "solver_path_label": solution.path_label,
        "balance": balancing.finish(first["balance"], schema),
    }
    return Fit(
        schema,
        scorer.options,
        pilot.models,
        comparators,
        np.array([fit.average.estimate for fit in against_control]),
        np.array([fit.average.stderr for fit in against_control]),
        Diagnostics(**_summarise_sample(pilot) | of_all_rows),
        (),
        tuple(messages),
        design=scorer.design,
    )


def _solve(
    passes: Passes, pilot: Pilot, fits: dict[Pair, WholePair], besides: Operations
) -> Totals:
    """Take Newton steps until every curve is solved. Returns the sums of `besides`."""
    first = Totals()
    for step in count(1):
        asked = {pair: own for pair, fit in fits.items() if (own := fit.curve.gradient_pass())}
        if not asked:
            break
        sums = passes.total(f"Newton step {step}", pilot.scorer, {**asked, **besides})
        for pair in asked:
            fits[pair].curve.step(sums.pop(pair))
        first, besides = first + sums, {}
    return first


def _summarise_sample(pilot: Pilot) -> dict[str, Any]:
    ordinary, by_arm = (
        summarise_data(pilot.scorer.design, batch.sample, pilot.scorer.schema, pilot.models)
        for batch in (pilot.ordinary, pilot.by_arm)
    )
    return ordinary | {name: by_arm[name] for name in _BY_ARM}
