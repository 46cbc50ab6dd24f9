"""What the adapters round a user's nuisance models share."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from econml_cqc._inputs import Columns
from econml_cqc._inputs.views import View
from econml_cqc._nuisance.showing import first_that_works, views_for

Adapter = TypeVar("Adapter", bound="Supplied")


@dataclass(frozen=True, repr=False)
class Supplied:
    model: Any
    columns: tuple[Columns, ...] = field(default=(), kw_only=True)
    view: View = field(default=View(), kw_only=True)

    @property
    def argument(self) -> str:
        """The estimator's argument that the model came from, for messages."""
        raise NotImplementedError

    def fitted(
        self: Adapter,
        covariates: np.ndarray,
        label: np.ndarray,
        weight: np.ndarray,
        cluster: np.ndarray | None = None,
    ) -> Adapter:
        """A fitted copy, which keeps the first view of the covariates that the model took."""
        views = self._views()

        def attempt(view: View) -> Adapter:
            fitted = replace(self, view=view)._fitted(covariates, label, weight, cluster)
            if len(views) > 1:
                fitted._predict(covariates[:2].copy())
            return fitted

        return first_that_works(views, attempt)

    def _views(self) -> list[View]:
        return views_for(self.model, self.columns, self.argument)

    def _fitted(
        self, covariates: np.ndarray, label: np.ndarray, weight: np.ndarray, cluster: Any
    ) -> Any:
        raise NotImplementedError

    def _predict(self, covariates: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _shown(self, covariates: np.ndarray) -> Any:
        """scikit-learn needs at least one column."""
        return self.view(covariates) if covariates.shape[1] else np.zeros((len(covariates), 1))

    def __repr__(self) -> str:
        return type(self.model).__name__


def checked_prediction(name: str, model: Any, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(values, dtype=float)
    if values.shape != shape or not np.isfinite(values).all():
        fault = f"shape {values.shape}" if values.shape != shape else "missing or infinite values"
        raise ValueError(
            f"{name}={model!r} predicted {fault}, where finite values of shape {shape} are "
            f"needed. Correct the model, or use {name}='auto'."
        )
    return values
