"""The debiased estimate, its covariance and the tests' scores, as in `_final.sandwich`."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from econml_cqc._distributed.buckets import (
    BUCKETS,
    covariance_of_total,
    in_parameters,
)
from econml_cqc._distributed.equations import EstimatingEquations, GradientAt
from econml_cqc._numeric.arrays import matrix_root
from econml_cqc._rows import budgets
from econml_cqc._rows.totals import Totals, grouped_sums
from econml_cqc._scores import moments
from econml_cqc._scores.objective import Objective
from econml_cqc._surface import null_scores
from econml_cqc._surface.rank_errors import RankRegression
from econml_cqc._surface.response import Response, blend, debiased_response
from econml_cqc._surface.sandwich import Sandwich
from econml_cqc._surface.stage import Solved
from econml_cqc.models.base import Form, Structure
from econml_cqc.solvers.base import Selection, Solution


@dataclass(frozen=True)
class CovarianceScores:
    """What a worker is asked for in the last pass."""

    at_estimate: GradientAt
    at_debiased: GradientAt
    at_nulls: dict[str, GradientAt]
    by_x: RankRegression | None

    def __call__(self, objective: Objective, rank_scores: np.ndarray, bucket: np.ndarray) -> Totals:
        ranks = [grouped_sums(bucket, BUCKETS, rank_scores)]
        if self.by_x is not None:
            by_x = self.by_x.scores(objective.rows, rank_scores)
            ranks.append(grouped_sums(bucket, BUCKETS, by_x))
        return Totals(
            estimate=self.at_estimate(objective, bucket),
            debiased=self.at_debiased(objective, bucket),
            nulls=Totals({name: at(objective, bucket) for name, at in self.at_nulls.items()}),
            ranks=np.hstack(ranks),
        )


class _KnownGradient:
    """All the rows, as `debiased_response` asks about them: their number, and G near one point."""

    def __init__(
        self, pilot: Objective, n_rows: int, at: np.ndarray, value: np.ndarray, slope: np.ndarray
    ) -> None:
        self.untreated, self.treated, self.cluster = pilot.untreated, pilot.treated, pilot.cluster
        self.n_rows, self.at, self.value, self.slope = n_rows, at, value, slope

    def __len__(self) -> int:
        return self.n_rows

    def gradient(self, form: Form, theta: np.ndarray) -> np.ndarray:
        return self.value + self.slope @ (theta - self.at)


class CurveCovariance:
    """`sampled` is the pilot's objective, with its clusters."""

    def __init__(
        self, equations: EstimatingEquations, sampled: Objective, by_x: RankRegression | None
    ) -> None:
        self.equations, self.sampled, self.by_x = equations, sampled, by_x
        self.solution = cast(Solution, equations.solution)
        self.selection = selection = cast(Selection, self.solution.selection)
        form, hessian = equations.form, equations.hessian
        # The first of the two debiasing steps, so that the last pass can find G where it lands.
        near, gradient = selection.last_gradient
        pull = equations.prior.covariance(selection.freed) @ selection.weighting
        stepped = np.linalg.solve(
            np.eye(len(near)) + pull @ hessian, pull @ (hessian @ near - gradient)
        )
        nulls = {}
        for name in filter(form.tested_by, form.families or {}):
            free = form.free_under(name)
            nearest = free @ null_scores.least_squares(hessian, free) @ hessian @ near
            nulls[name] = GradientAt(form, nearest)
        self.request = CovarianceScores(
            GradientAt(form, self.solution.theta, True), GradientAt(form, stepped), nulls, by_x
        )

    def sandwich(
        self,
        sums: Totals,
        target: np.ndarray,
        rank_levels: np.ndarray,
        structure: Structure | None,
    ) -> Sandwich:
        """`target` has each bucket's target weight."""
        form, n, by_x = self.equations.form, self.equations.n_rows, self.by_x
        p, levels, response = len(form.ridge), len(rank_levels), self._response(sums)
        scores = np.hstack([in_parameters(form, sums["estimate"]["buckets"]), sums["ranks"]])
        joint = covariance_of_total(scores, target) / n**2
        parts = [(-response.bread, response.bias), (np.eye(levels), np.zeros((levels, levels)))]
        debiased, unseen = np.r_[cast(np.ndarray, response.debiased), np.zeros(levels)], 0.0
        n_given = 0
        if by_x is not None and structure is not None:
            parts.append((by_x.bread, by_x.bias))
            debiased = np.r_[debiased, by_x.bread @ sums["ranks"][:, levels:].sum(axis=0) / n]
            n_given = structure.n_given
            nonlinear = self.selection.effective_df_of(form.nonlinear(n_given))
            unseen = structure.unseen(nonlinear, np.sum(response.bread * response.plug_in))
        bread, bias = (block_diag(*blocks) for blocks in zip(*parts, strict=True))
        units = moments.count_units(self.sampled)
        inflation = moments.small_sample_inflation(response.effective_df, units)
        covariance = inflation * bread @ joint @ bread.T + bias

        def root_with(band: bool) -> np.ndarray:
            widened, other = covariance.copy(), cast(np.ndarray, response.model_based[band])
            share, limits = 1.0 if band else response.widening_share, (0, response.most_widening)
            other = inflation * (other + other.T) / 2
            widened[:p, :p] = blend(covariance[:p, :p], other, share, limits)
            return matrix_root(widened)

        hessian, nulls = self.equations.hessian, self.request.at_nulls
        return Sandwich(
            root=root_with(False),
            band_root=root_with(True),
            rank_levels=rank_levels,
            hessian=hessian,
            score=hessian @ response.near - response.gradient,
            score_covariance=joint[:p, :p].copy(),
            null_scores={
                name: hessian @ at.theta - sums["nulls"][name]["gradient"] / n
                for name, at in nulls.items()
            },
            products={
                name: null_scores._scan(form, self.sampled, at.theta, n_given, name == "pure_shift")
                for name, at in nulls.items()
                if n_given
            },
            debiased=debiased,
            rank_terms=by_x.terms if by_x else None,
            unseen=unseen,
        )

    def _response(self, sums: Totals) -> Response:
        equations, n = self.equations, self.equations.n_rows
        known = self.request.at_debiased.theta, sums["debiased"]["gradient"] / n
        whole = cast(Objective, _KnownGradient(self.sampled, n, *known, equations.hessian))
        pilot = equations.pilot.subsample(budgets.sandwich(n), equations.rng)
        solved = Solved(equations.form, self.solution, whole)
        return debiased_response(solved, self.selection, pilot)


def for_all_rows(by_x: RankRegression, n_sampled: int, n_rows: int) -> RankRegression:
    """With a bread that takes the mean of the scores over all the rows."""
    return replace(by_x, bread=by_x.bread * (n_rows / n_sampled))
