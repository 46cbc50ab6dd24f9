"""The mean of several fitted forms, as in the paper's own cross-fitting."""

from dataclasses import dataclass

import numpy as np

from econml_cqc.models.base import Form, Pullback


@dataclass
class AverageForm(Form):
    """Theta is the members' parameters, one after another."""

    members: list[Form]
    sizes: list[int]

    def split(self, theta: np.ndarray) -> list[tuple[Form, np.ndarray]]:
        return list(zip(self.members, np.split(theta, np.cumsum(self.sizes)[:-1]), strict=True))

    def forward(
        self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray
    ) -> tuple[np.ndarray, Pullback]:
        parts = [form.forward(own, form.encode(rows), y0) for form, own in self.split(theta)]

        def pull_back(h: np.ndarray) -> np.ndarray:
            return np.concatenate([back(h) for _, back in parts]) / len(parts)

        return np.mean([g for g, _ in parts], axis=0), pull_back

    def predict(self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray) -> np.ndarray:
        return np.mean([f.predict(own, f.encode(rows), y0) for f, own in self.split(theta)], axis=0)
