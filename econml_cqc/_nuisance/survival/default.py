"""The default model of a censored time: additive, with trees only where the data ask."""

from dataclasses import dataclass, replace

import numpy as np

from econml_cqc._nuisance.additive import INTERCEPT_VARIANCE, Additive, Terms, slopes_prior
from econml_cqc._nuisance.boosting import Task
from econml_cqc._nuisance.budget import fitting_rows, selection_rows
from econml_cqc._nuisance.scaler import Scaler
from econml_cqc._nuisance.stacking import Stack, choose_stack, has_rows_for_trees
from econml_cqc._nuisance.survival.grid import Spans, TimeGrid
from econml_cqc._nuisance.survival.likelihood import LINKS, Likelihood
from econml_cqc._nuisance.survival.spread import Spread
from econml_cqc._nuisance.weights import design_effect, hold_out, scaled_to_information
from econml_cqc._numeric.arrays import sample_rows

_SHAPES_PER_CURVE, _TERM_SCALE = 8, 0.7
"""As for the propensity, but a time says more than a label does."""
_FEWEST_EVENTS = 5
"""With fewer, the covariates are left out."""


@dataclass(frozen=True, repr=False)
class AutoSurvival:
    """The transformation model of `likelihood`. `times` is (n, 2): the time, and the event."""

    grid: TimeGrid
    of_censoring: bool
    scaler: Scaler
    seed: int
    link: str = "probit"
    terms: Terms | None = None
    start: np.ndarray | None = None
    design_effect: float = 1.0
    stack: Stack | None = None
    index: Additive | None = None
    thresholds: np.ndarray | None = None
    """(bins,): h, which is −∞ before the first event."""
    spread: Spread | None = None

    def chosen(
        self,
        covariates: np.ndarray,
        times: np.ndarray,
        weight: np.ndarray,
        cluster: np.ndarray | None,
    ) -> "AutoSurvival":
        """With its link, terms, spread and trees, which `fitted` then estimates on each fold."""
        rows = sample_rows(len(times), selection_rows(len(times)), np.random.default_rng(self.seed))
        data, spans = self.scaler(covariates[rows]), self._spans(times[rows])
        if spans.seen.sum() < _FEWEST_EVENTS or not data.shape[1]:
            return self
        cluster, d = None if cluster is None else cluster[rows], data.shape[1]
        inflation = design_effect(1.0 * spans.passed, weight[rows], cluster)
        weight = scaled_to_information(weight[rows]) / inflation
        prior = slopes_prior(d)
        linear = {}
        for name in LINKS:
            rough = self._likelihood(name, np.c_[np.ones(len(data)), data], spans, weight)
            linear[name] = rough, rough.maximised(prior, rough.start(np.zeros(d + 1)))
        link = max(linear, key=lambda name: linear[name][0].log_likelihood(linear[name][1]))
        rough, at = linear[link]
        offered = Terms.offer(data, rough.working(at)[0], weight, _SHAPES_PER_CURVE)
        full = replace(rough, design=offered.design(data))
        at = at._replace(coefficients=np.pad(at.coefficients, (0, full.design.shape[1] - d - 1)))
        by_term = offered.design_effects(full.design, *full.working(at), cluster) / inflation
        terms, kept = offered.select(*full.profile(at)[:2], _TERM_SCALE, by_term)
        full = replace(full, design=full.design[:, kept])
        at = full.maximised(terms.covariance, at._replace(coefficients=at.coefficients[kept]))
        if spread := Spread.chosen(full, at, data, cluster, inflation):
            spread, full, at = spread.fitted(full, terms.covariance, at, data)
        held_out, stack = hold_out(len(data), cluster, self.seed), None
        if has_rows_for_trees(held_out):
            task, group = _task(data, *full.working(at)), np.zeros(len(data), dtype=np.intp)
            stack = choose_stack(
                task, full.design @ at.coefficients, held_out, group, cluster, self.seed
            )
        found = {"link": link, "terms": terms, "start": at.coefficients, "design_effect": inflation}
        return replace(self, **found, spread=spread, stack=stack and stack[0])  # type: ignore[arg-type]

    def fitted(
        self, covariates: np.ndarray, times: np.ndarray, weight: np.ndarray, *_: np.ndarray
    ) -> "AutoSurvival":
        rows = sample_rows(len(times), fitting_rows(len(times)), np.random.default_rng(self.seed))
        data, spans = self.scaler(covariates[rows]), self._spans(times[rows])
        if not spans.seen.any():
            return replace(self, stack=None, thresholds=np.full(len(self.grid.single), -np.inf))
        weight = scaled_to_information(weight[rows]) / self.design_effect
        constant, flat = np.ones((len(data), 1)), np.array([[INTERCEPT_VARIANCE]])
        design = constant if self.terms is None else self.terms.design(data)
        likelihood = self._likelihood(self.link, design, spans, weight)
        at = likelihood.start(np.zeros(1) if self.start is None else self.start)
        prior, spread = flat if self.terms is None else self.terms.covariance, self.spread
        if spread:
            spread, likelihood, at = spread.fitted(likelihood, prior, at, data)
        else:
            at = likelihood.maximised(prior, at)
        index, stack = self.terms.model(at.coefficients) if self.terms else None, self.stack
        if stack:
            additive = design @ at.coefficients
            stack = stack.grown(_task(data, *likelihood.working(at)), additive)
            likelihood = replace(likelihood, design=constant, offset=stack(data, additive))
            at = likelihood.maximised(flat, at._replace(coefficients=np.zeros(1)))
        found = at.thresholds - (at.coefficients[0] if stack or index is None else 0.0)
        thresholds = np.r_[-np.inf, found][likelihood.steps]
        return replace(self, index=index, stack=stack, spread=spread, thresholds=thresholds)

    def curves(self, covariates: np.ndarray) -> np.ndarray:
        """(n, bins): P(time > the end of each bin)."""
        if self.thresholds is None:
            raise RuntimeError("This survival model has been chosen but not fitted.")
        index = np.zeros(len(covariates))
        if self.index is not None:
            data = self.scaler(covariates)
            index = self.stack(data, self.index(data)) if self.stack else self.index(data)
        gaps = self.thresholds.astype(np.float32) - index.astype(np.float32)[:, None]
        if self.index is not None and self.spread:
            gaps /= self.spread(data).astype(np.float32)[:, None]
        return LINKS[self.link].survival(gaps)

    def __repr__(self) -> str:
        if self.terms is None:
            return "life table"
        trees = f" + {self.stack.rounds} trees" if self.stack else ""
        spread = ", varying spread" if self.spread else ""
        return f"{self.terms.describe()} {self.link}{trees}{spread}"

    def _spans(self, times: np.ndarray) -> Spans:
        return self.grid.spans(times[:, 0], times[:, 1], self.of_censoring)

    def _likelihood(
        self, link: str, design: np.ndarray, spans: Spans, weight: np.ndarray
    ) -> Likelihood:
        return Likelihood.of(link, design, spans, weight, len(self.grid.single))


def _task(data: np.ndarray, response: np.ndarray, weight: np.ndarray) -> Task:
    return Task("l2", data, response, weight / weight.mean())
