"""What the refuters share: their options, their workers and their result."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimate
from dowhy.causal_identifier import IdentifiedEstimand
from dowhy.causal_refuter import CausalRefutation, CausalRefuter

from econml_cqc._numeric.parallel import Workers
from econml_cqc._stored.format import Stored
from econml_cqc.dowhy_plugin._analysis import Analysis
from econml_cqc.dowhy_plugin._estimand import copy_estimand
from econml_cqc.dowhy_plugin._estimate import CQCEstimate
from econml_cqc.dowhy_plugin._estimator import CQCEstimator
from econml_cqc.dowhy_plugin._options import check_fraction
from econml_cqc.dowhy_plugin._quiet import quietly


class Refutation(Stored, CausalRefutation):
    """DoWhy's refutation, with a `verdict` in words, the `table` behind it, and a plot."""

    def __init__(
        self,
        estimated_effect: float,
        new_effect: Any,
        refutation_type: str,
        *,
        result: dict[str, Any],
        verdict: str,
        table: pd.DataFrame,
        draw: Callable,
    ) -> None:
        super().__init__(estimated_effect, new_effect, refutation_type)
        self.add_significance_test_results(result)
        self.verdict = verdict
        self.table = table
        self._draw = draw

    def plot(self, ax: Any = None) -> Any:
        """Draw on the matplotlib axes `ax`, or on a new figure, and return the axes."""
        return self._draw(ax)

    def __str__(self) -> str:
        key = "p_value" if "p_value" in self.refutation_result else "robustness_value"
        return (
            f"{self.refutation_type}\nEstimated effect:{self.estimated_effect}\n"
            f"New effect:{self.new_effect}\n{key.replace('_', ' ')}:{self.refutation_result[key]}\n"
            f"{textwrap.fill(self.verdict, 96)}\n"
        )


@dataclass(frozen=True)
class Rerun:
    """The user's whole analysis, ready to be run on other data. It holds no fit."""

    estimator: CQCEstimator
    query: dict[str, float]
    modifiers: list[str]
    control: Any
    treated: Any
    units: Any
    event: str | None = None

    def __call__(self, data: pd.DataFrame, seed: int) -> Analysis:
        estimator = self.estimator._variant(
            self.estimator.estimand,
            self.query,
            self.event,
            random_state=seed,
            use_ray=False,
            verbose=0,
        )
        estimator.fit(data, effect_modifier_names=self.modifiers)
        estimate = estimator.estimate_effect(
            data, treatment_value=self.treated, control_value=self.control, target_units=self.units
        )
        # The value as DoWhy would report it, should a subclass have changed it.
        return replace(estimate.analysis, value=float(estimate.value))


class Refuter(CausalRefuter):
    """A check of an estimate from `backdoor.cqc` or `iv.cqc`, on the data that it was fitted on."""

    name: str
    default_simulations: int
    fewest_simulations = 1
    own_options: tuple[str, ...] = ()
    of_comparator = False
    """Whether it checks the map between the arms' outcomes, which a binary outcome hardly has."""
    takes_doses = False
    interpret_method = ["cqc_interpreter"]

    def __init__(
        self,
        data: pd.DataFrame,
        identified_estimand: IdentifiedEstimand,
        estimate: CausalEstimate,
        *,
        random_seed: int | None = None,
        num_simulations: int | None = None,
        n_jobs: int | None = None,
        significance_level: float = 0.05,
        verbose: int = 0,
        **options: Any,
    ) -> None:
        if not isinstance(estimate, CQCEstimate):
            raise ValueError(
                f"{self.name} checks a comparator, but estimate comes from another method. "
                "Estimate with method_name='backdoor.cqc' or 'iv.cqc'."
            )
        if self.of_comparator and estimate.analysis.binary_values:
            raise ValueError(
                f"{self.name} checks the comparator, which says little of a binary outcome. Use "
                "cqc_placebo_refuter or cqc_negative_control_refuter."
            )
        if estimate.analysis.roles.is_dose and not self.takes_doses:
            raise ValueError(
                f"{self.name} does not apply to a continuous treatment. Use cqc_placebo_refuter, "
                "cqc_calibration_refuter or cqc_negative_control_refuter."
            )
        for option in options:
            if option not in self.own_options:
                known = ("random_seed", "num_simulations", "n_jobs", "significance_level")
                raise ValueError(
                    f"{self.name} has no parameter {option!r}. It takes "
                    f"{', '.join(known + self.own_options)}."
                )
        count = self.default_simulations if num_simulations is None else num_simulations
        if not _is_whole(count) or count < self.fewest_simulations:
            raise ValueError(
                f"num_simulations={count!r} must be a whole number, at least "
                f"{self.fewest_simulations} for {self.name}."
            )
        if random_seed is not None and (not _is_whole(random_seed) or random_seed < 0):
            raise ValueError(f"random_seed={random_seed!r} must be None or a whole number from 0.")
        if n_jobs is not None and (not _is_whole(n_jobs) or n_jobs == 0):
            raise ValueError(f"n_jobs={n_jobs!r} must be a number of workers, or -1 for all cores.")
        # The seed is withheld, as DoWhy would reseed NumPy's global generator with it. The
        # estimand is the estimate's own copy: later calls may have changed the user's.
        super().__init__(data, estimate.target_estimand, estimate)
        self.data, self.estimate, self.analysis = data, estimate, estimate.analysis
        self.random_seed, self.num_simulations, self.n_jobs = random_seed, count, n_jobs
        self.significance_level = check_fraction("significance_level", significance_level)
        self.options = options
        self._progress = bool(verbose)

    def refute_estimate(self, show_progress_bar: bool = False) -> Refutation:
        learner = self.analysis.learner
        self._workers = Workers(
            self.n_jobs,
            use_ray=learner.use_ray,
            ray_options=learner.ray_remote_func_options,
            verbose=show_progress_bar or self._progress,
        )
        # The tag keeps the stream apart from data that were simulated from the same seed.
        seed = None if self.random_seed is None else [self.random_seed, *self.name.encode()]
        refutation = self._refute(np.random.default_rng(seed))
        refutation.verdict = " ".join([refutation.verdict, *self.analysis.scope()])
        refutation.add_refuter(self)
        return refutation

    def _refute(self, rng: np.random.Generator) -> Refutation:
        raise NotImplementedError

    def _run(self, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence) -> list[Any]:
        jobs = self._workers.run(
            _run_quietly, (function, shared), tasks, label=self.name, processes=True
        )
        return list(jobs)

    def _seeds(self, rng: np.random.Generator) -> list[int]:
        return rng.integers(2**31 - 1, size=self.num_simulations).tolist()

    def _rerun(self, outcome: str, query: dict[str, float], event: str | None) -> Rerun:
        analysis, estimand = self.analysis, copy_estimand(self.estimate.target_estimand)
        estimand.outcome_variable = [outcome]
        return Rerun(
            self.estimate.estimator.get_new_estimator_object(estimand),
            query,
            analysis.roles.modifiers,
            analysis.control,
            analysis.treated,
            analysis.target.units,
            event,
        )

    def _judge(self, p_value: float) -> tuple[dict[str, Any], str]:
        """DoWhy's result, and the verdict's first words."""
        refuted = bool(p_value <= self.significance_level)
        shown = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3g}"
        result = {"p_value": float(p_value), "is_statistically_significant": refuted}
        return result, f"{'Refuted' if refuted else 'Not refuted'} ({shown})"


def _run_quietly(work: tuple[Callable, Any], task: Any) -> Any:
    return quietly(*work, task)


def _is_whole(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)
