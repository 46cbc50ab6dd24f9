"""The user's own classifier, behind the interface that the default has."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from econml_cqc._inputs.wording import listing
from econml_cqc._nuisance import wrappers
from econml_cqc._nuisance.adapter import Supplied, checked_prediction
from econml_cqc._nuisance.copies import fit_copy
from econml_cqc._nuisance.objectives import tune_on_log_loss


@dataclass(frozen=True, repr=False)
class SuppliedPropensity(Supplied):
    """A classifier. It is fitted on the arms' positions, unless part of it knows their labels."""

    n_arms: int
    seed: int
    arms: tuple = ()
    places: tuple[int, ...] = ()
    """Each arm's column in the model's probabilities."""

    @property
    def argument(self) -> str:
        return "model_propensity"

    def predict_proba(self, covariates: np.ndarray) -> np.ndarray:
        chance = self.model.predict_proba(self._shown(covariates))
        width = len(self.model.classes_) if self.places else self.n_arms
        chance = checked_prediction(self.argument, self.model, chance, (len(covariates), width))
        if self.places:
            chance = chance[:, self.places]
        if width > self.n_arms:  # it knows arms that these rows cannot be in
            chance = (chance + 1e-12) / (chance + 1e-12).sum(axis=1, keepdims=True)
        return chance

    _predict = predict_proba

    def _fitted(
        self, covariates: np.ndarray, label: np.ndarray, weight: np.ndarray, cluster: Any
    ) -> Any:
        classes = self._classes()
        model = clone(self.model, safe=False)
        tune_on_log_loss(model)
        data = self._shown(covariates)
        model = fit_copy(model, data, np.array(classes)[label], weight, self.seed, cluster)
        known = list(getattr(model, "classes_", ()))
        places = tuple(map(known.index, classes)) if set(classes) <= set(known) else ()
        return replace(self, model=model, places=places)

    def _classes(self) -> list:
        """What the model calls each arm."""
        positions = list(range(self.n_arms))
        for part in wrappers.all_predictors(self.model):
            if wrappers.is_frozen(part) and hasattr(part, "classes_"):
                known = np.asarray(part.classes_).tolist()
                if self.arms and set(self.arms) <= set(known):
                    return [known[known.index(arm)] for arm in self.arms]
                if set(known) != set(positions):
                    raise ValueError(
                        f"model_propensity was fitted on the classes {listing(known)}, but T has "
                        f"the arms {listing(self.arms)}. Fit it on the same labels as T."
                    )
        return positions
