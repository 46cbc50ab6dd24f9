"""Between the final stage's standardised scale and the data's own units."""

from dataclasses import dataclass

import numpy as np

from econml_cqc.models.base import Setting


@dataclass(frozen=True)
class Units:
    centre: float
    scale: float
    feature_centre: np.ndarray
    feature_scale: np.ndarray

    @classmethod
    def of(cls, setting: Setting) -> "Units":
        return cls(
            float(setting.outcome_centre),
            float(setting.outcome_scale),
            np.asarray(setting.feature_centre, dtype=float),
            np.asarray(setting.feature_scale, dtype=float),
        )

    def pairs(self, rows: np.ndarray, y0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every test point with its row, in the data's units: (n·m,) and (n·m, d)."""
        features = self.feature_centre + self.feature_scale * rows
        return self.centre + self.scale * y0.ravel(), np.repeat(features, y0.shape[1], axis=0)
