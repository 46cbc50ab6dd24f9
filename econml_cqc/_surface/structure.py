"""Finding what the default model's basis cannot express, before the fit and after it."""

from dataclasses import dataclass, replace

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._nuisance.table import tail_dense
from econml_cqc._scores.objective import Objective
from econml_cqc._surface.features import Features
from econml_cqc._surface.search import Finding, Search
from econml_cqc._surface.stage import Solved
from econml_cqc._surface.terms import Box, Product, Term
from econml_cqc.models.base import Form, Structure

# The evidence, in χ² beyond the cost of the search, at which a term is offered to the model, and
# at which a fit that still lacks one is reported. Chance gives them in about 1 search in 30, and
# 1 in 2,000.
_OFFERED, _REPORTED = 4.0, 12.0
_FIRST = 8.0
"""Some term must have this much before any is offered: 1 search in 250, and a fit makes four. A
term that chance gave is far from its true value of 0, so a band or a test would fail on it."""
_PARTS = {
    "at every quantile": (0, 1),
    "in the lowest third of the quantiles": (0, 1 / 3),
    "in the highest third of the quantiles": (2 / 3, 1),
}
_WINSORISED = 0.98
"""The share of residuals that the first search leaves as they are, so that no outlier is a box."""


@dataclass(frozen=True)
class Misfit:
    """A term along which the fitted g's doubly robust gradient is not 0."""

    finding: Finding
    part: str

    @property
    def is_clear(self) -> bool:
        return self.finding.evidence > _REPORTED


class StructureSearch:
    """Both searches, on one binning of the given rows."""

    def __init__(
        self, standardised: np.ndarray, rows: np.ndarray, cluster: np.ndarray | None, seed: int
    ) -> None:
        self.rows = rows
        cluster = None if cluster is None else cluster[self.rows]
        self.search = Search(standardised.take(self.rows, axis=0), cluster, seed)

    def before_fit(
        self, sample: Sample, pair: Pair, comparison: Comparison, structure: Structure
    ) -> tuple[Structure, list[Finding]]:
        """From the AIPW score of the mean, in which boxes compete with curves and products."""
        score = mean_scores(sample, pair, comparison, self.rows, _WINSORISED)
        weight = comparison.treated.population_weight[self.rows]
        found = self.search.run(score, weight, _OFFERED)
        curved = tuple(f.term for f in found if isinstance(f.term, int))
        terms = _beyond_chance([f for f in found if not isinstance(f.term, int)])
        return replace(
            structure, curved=curved, strength=self.search.strength(score, weight)
        ), terms

    def extended(
        self, features: Features, standardised: np.ndarray, found: list[Finding]
    ) -> tuple[Features, np.ndarray]:
        """The features with these findings as columns, and the rows' values of them."""
        terms = [finding.term for finding in found if isinstance(finding.term, Term)]
        columns = [term(standardised) for term in terms]
        for column, finding in zip(columns, found, strict=True):
            if finding.values is not None:
                column[self.rows] = finding.values
        structure = features.structure or Structure(())
        chances = tuple(float(np.exp(-finding.cost / 2)) for finding in found)
        features = replace(features, structure=replace(structure, found=structure.found + chances))
        return features.extended(terms, columns, standardised)

    def after_fit(self, solved: Solved) -> list[Misfit]:
        """From h at the fitted g, over each range of ranks in turn, until one shows a misfit."""
        objective = solved.objective.among(self.rows)
        h = _gaps(solved.form, solved.solution.theta, objective)
        found_before = objective.rows[:, self.search.features.shape[1] :]
        # Each row's test points are in order, one in each stratum of the ranks.
        ranks = tail_dense((np.arange(h.shape[1]) + 0.5) / h.shape[1])
        for part, (low, high) in _PARTS.items():
            score = h @ ((low < ranks) & (ranks < high))
            found = self.search.run(score, objective.mass, _OFFERED, known=found_before)
            if not found_before.size and (found := _beyond_chance(found)):
                found[0] = self._placed_again(found[0], solved, objective, ranks)
            if found:
                return [Misfit(finding, part) for finding in found]
        return []

    def _placed_again(
        self, finding: Finding, solved: Solved, objective: Objective, ranks: np.ndarray
    ) -> Finding:
        """A box in the same columns, if the tilt in h shows one without the scales in x.

        Those scales take up a step's margins, and leave its four corners alike.
        """
        columns, selection = _columns(finding.term), solved.solution.selection
        if len(columns) < 2 or selection is None:
            return finding
        theta = selection.form.shifts_only(solved.solution.theta)
        tilt = _gaps(solved.form, theta, objective) @ (ranks - 0.5)
        afresh = self.search.run(tilt, objective.mass, _OFFERED)
        boxes = (f for f in afresh if isinstance(f.term, Box) and _columns(f.term) == columns)
        return next(boxes, finding)


def _beyond_chance(found: list[Finding]) -> list[Finding]:
    return found if any(finding.evidence > _FIRST for finding in found) else []


def _gaps(form: Form, theta: np.ndarray, objective: Objective) -> np.ndarray:
    """h at each row's test points."""

    def derivative(part: Objective) -> np.ndarray:
        return part.derivative(form.forward(theta, part.rows, part.points)[0])

    return np.concatenate(objective.map(derivative))


def _columns(term: Term | int) -> set[int]:
    if isinstance(term, Box):
        return {edge.column for edge in term.edges}
    return set(term.columns) if isinstance(term, Product) else set()


def mean_scores(
    sample: Sample,
    pair: Pair,
    comparison: Comparison,
    rows: slice | np.ndarray = slice(None),
    unclipped: float = 1.0,
) -> np.ndarray:
    """Each row's AIPW score of the mean effect, times its target weight.

    Residuals beyond the `unclipped` quantile of their sizes are winsorised.
    """
    total = 0.0
    for sign, arm, score in zip(
        (-1, 1), pair, (comparison.untreated, comparison.treated), strict=True
    ):
        parts = score.mean_parts(sample.scales[arm], sample.data.outcome, sample.means[arm])
        expected, inverse, residual = (values[rows] for values in (sample.means[arm], *parts))
        if unclipped < 1 and inverse.any():
            largest = np.quantile(np.abs(residual[inverse > 0]), unclipped)
            residual = np.clip(residual, -largest, largest)
        total = total + sign * (score.target_weight[rows] * expected + inverse * residual)
    return np.asarray(total)


def describe(misfit: Misfit, features: Features) -> str:
    term, names = misfit.finding.worst or misfit.finding.term, list(features.names)
    for level, _, _ in features.derived[: len(features.derived) - features.structure.n_found]:  # type: ignore[union-attr]
        names.append("none of " + ", ".join(names[edge.column] for edge in level.edges))  # type: ignore[union-attr]
    if isinstance(term, Box):
        conditions = []
        for edge in term.edges:
            name, threshold = names[edge.column], edge.sign * np.mean(edge.ramp)
            if edge.column >= len(features.names):
                conditions.append(name if edge.sign > 0 else f"not ({name})")
                continue
            value = features.centre[edge.column] + features.scale[edge.column] * threshold
            conditions.append(f"{name} {'>' if edge.sign > 0 else '<'} {value:.3g}")
        where = "among rows with " + " and ".join(conditions)
    else:
        where = "along the product of " + " and ".join(names[j] for j in term.columns)  # type: ignore[union-attr]
    return (
        f"The fitted comparator does not match the ranks of the two arms {where}, {misfit.part}: "
        f"the doubly robust gap there is {np.sqrt(misfit.finding.statistic):.1f} standard errors. "
        "Effects and intervals there may be off. Fit those rows on their own, or pass fewer "
        "columns in X and the rest in W."
    )
