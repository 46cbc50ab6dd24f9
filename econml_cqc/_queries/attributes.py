"""What a fitted learner tells about itself."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from econml_cqc._designs.wording import Wording
from econml_cqc._fitting.diagnostics import Diagnostics
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._nuisance.crossfit import Nuisances
from econml_cqc._nuisance.two_by_two import Factored


class FittedAttributes:
    """Read-only views of the one `Fit`, which a new fit replaces in a single step."""

    _fit: Fit | None = None

    @property
    def _fitted(self) -> Fit:
        fit = self._fit
        if fit is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call fit(Y, T, X=..., W=...) first."
            )
        return fit

    @property
    def _wording(self) -> Wording:
        fit = self._fitted
        return fit.design.wording(fit.schema, fit.report)

    def _between(self, T0: Any, T1: Any) -> Any:
        """This fit, with those two among its `arms_` if they are doses."""
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self._fit is not None

    @property
    def arms_(self) -> tuple:
        """The arms' labels, control first."""
        return self._fitted.schema.arms

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The columns of X."""
        return np.array(self._fitted.schema.modifiers.names, dtype=object)

    @property
    def ate_(self) -> np.ndarray:
        """(arms − 1,): each arm's AIPW average effect on the training rows. It does not use g."""
        return self._fitted.ate.copy()

    @property
    def ate_stderr_(self) -> np.ndarray:
        """(arms − 1,): the standard errors of `ate_`."""
        return self._fitted.ate_stderr.copy()

    @property
    def warnings_(self) -> tuple[str, ...]:
        """The text of each warning that the fit gave."""
        return self._fitted.input_warnings + self._fitted.fit_warnings

    @property
    def diagnostics_(self) -> Diagnostics:
        """Summaries of the data, the models that were chosen, and the solver's path."""
        return self._fitted.diagnostics

    @property
    def nuisances_(self) -> Nuisances:
        """Out-of-fold propensities and distributions, after a fit with `cache_values=True`."""
        fit = self._fitted
        if fit.sample is None:
            raise AttributeError("nuisances_ is kept only by fit(..., cache_values=True).")
        design = fit.design.row_models(fit.design, fit.sample, fit.models, fit.options)
        return replace(fit.sample.nuisances(), _design=design)

    @property
    def models_propensity(self) -> list[list[Any]]:
        """The fitted propensity models, as `[repetition][fold]`."""
        return [[_unwrap(m.propensity) for m in folds] for folds in self._fitted.models.models]

    @property
    def models_distribution(self) -> list[list[list[Any]]]:
        """The fitted distribution models, as `[repetition][fold][arm]`."""
        repetitions = self._fitted.models.models
        return [[list(map(_unwrap, m.distributions)) for m in folds] for folds in repetitions]

    @property
    def nuisance_scores_propensity(self) -> list[list[float]]:
        """Minus the held-out log loss, as `[repetition][fold]`."""
        return [[score[0] for score in folds] for folds in self._fitted.models.scores]

    @property
    def nuisance_scores_distribution(self) -> list[list[float]]:
        """Minus the held-out pinball loss, in the outcome's units, as `[repetition][fold]`."""
        return [[score[1] for score in folds] for folds in self._fitted.models.scores]

    @property
    def nuisance_scores_(self) -> tuple[list[list[float]], list[list[float]]]:
        """The propensity's scores, then the distributions'."""
        return self.nuisance_scores_propensity, self.nuisance_scores_distribution


def _unwrap(adapter: Any) -> Any:
    """The user's own fitted model, or models, where an adapter holds them."""
    if isinstance(adapter, Factored):
        return tuple(map(_unwrap, adapter.models))
    return getattr(adapter, "models", None) or getattr(adapter, "model", adapter)
