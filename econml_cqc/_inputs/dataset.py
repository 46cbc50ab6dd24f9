"""The checked arrays that everything downstream works on."""

from dataclasses import dataclass, field, replace

import numpy as np

from econml_cqc._inputs.columns import Columns


@dataclass(frozen=True, eq=False)
class Dataset:
    """Rows of positive weight. `modifiers` and `controls` may be the caller's own memory."""

    outcome: np.ndarray  # (n,) float64
    arm: np.ndarray  # (n,) intp; 0 is the control
    modifiers: np.ndarray  # (n, dx) float64
    controls: np.ndarray  # (n, dw) float64; holds NaN only under allow_missing
    weight: np.ndarray  # (n,) float64, with mean 1 over all the training rows
    cluster: np.ndarray | None  # (n,) intp, from 0 to G - 1
    kept: np.ndarray  # (n,) positions among the caller's rows, or in the whole source
    n_given: int
    n_arms: int
    # What the user's own models may need, to see the data as it was given.
    arms: tuple = ()
    columns: tuple[Columns, ...] = ()  # of X, then of W
    treatment_name: str = "T"
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # the design's own, by argument
    extra_levels: dict[str, tuple] = field(default_factory=dict)  # of those that hold labels

    @property
    def has_missing(self) -> bool:
        return "seen" in self.extras

    @property
    def seen(self) -> np.ndarray:
        """(n,): false where the outcome is missing, and `outcome` holds a placeholder."""
        return self.extras["seen"] if self.has_missing else np.full(len(self.arm), True)

    def with_extras(self, **columns: np.ndarray) -> "Dataset":
        return replace(self, extras=self.extras | columns)

    def rescaled(self) -> "Dataset":
        """With weights of mean 1, for rows that are now the whole."""
        return replace(self, weight=self.weight / self.weight.mean())

    def take(self, rows: np.ndarray | slice) -> "Dataset":
        """Some rows, by position or mask, with the same weights and with clusters renumbered."""
        cluster = self.cluster
        return replace(
            self,
            outcome=self.outcome[rows],
            arm=self.arm[rows],
            modifiers=np.ascontiguousarray(self.modifiers[rows]),
            controls=np.ascontiguousarray(self.controls[rows]),
            weight=self.weight[rows],
            cluster=None if cluster is None else np.unique(cluster[rows], return_inverse=True)[1],
            kept=self.kept[rows],
            extras={name: column[rows] for name, column in self.extras.items()},
        )
