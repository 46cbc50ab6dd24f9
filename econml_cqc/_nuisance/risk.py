"""The distribution of a binary outcome, from a classifier."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._nuisance.propensity import AutoPropensity
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.table import LEVELS

_LEAST_RISK = 1e-4
"""Keeps a table's entries apart in single precision."""


@dataclass(frozen=True, repr=False)
class RiskDistribution:
    classifier: Any
    scale: OutcomeScale

    def fitted(
        self, covariates: np.ndarray, outcome: np.ndarray, weight: np.ndarray, *cluster: np.ndarray
    ) -> "RiskDistribution":
        cluster = () if isinstance(self.classifier, AutoPropensity) else cluster
        known = covariates, has_event(outcome, self.scale), weight, *cluster
        return replace(self, classifier=self.classifier.fitted(*known))

    def table(self, covariates: np.ndarray) -> np.ndarray:
        """Each value's chance is spread evenly over its interval of the unfolded scale."""
        risk = self.classifier.predict_proba(covariates)[:, 1:].clip(_LEAST_RISK, 1 - _LEAST_RISK)
        width, beyond = self.scale.tops[1] - self.scale.tops[0], LEVELS - (1 - risk)
        chance = np.where(beyond > 0, risk, 1 - risk)
        # The table is straight between its levels. With one slope on both sides of the boundary
        # between the values, it crosses that at exactly 1 − risk.
        above = np.argmax(beyond > 0, axis=1)[:, None]
        np.put_along_axis(chance, above + [-1, 0], np.maximum(risk, 1 - risk), axis=1)
        return (self.scale.tops[0] + width * beyond / chance).astype(np.float32)

    def __repr__(self) -> str:
        return f"risk, {self.classifier!r}"


def has_event(unfolded: np.ndarray, scale: OutcomeScale) -> np.ndarray:
    """1 for the greater of the two outcomes."""
    return (unfolded > scale.tops[0]).astype(np.intp)
