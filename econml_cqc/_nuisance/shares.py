"""Chances that are the same for every row: estimated, or known from an experiment's plan."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from econml_cqc._inputs.arms import find_arm
from econml_cqc._inputs.wording import listing

FEWEST_TO_MODEL = 10
"""A class with fewer rows gets a constant share, as a fold could not fit a model of it."""
_ROUNDING = 0.015
"""By which given shares may miss 1, as three of 0.33 do."""


@dataclass(frozen=True, repr=False)
class Share:
    """Of a binary label, estimated. It may be 0 or 1."""

    chance: float = 0.5

    def fitted(self, covariates: np.ndarray, label: np.ndarray, weight: np.ndarray, *_: Any) -> Any:
        return Share(float(np.average(label, weights=weight))) if len(label) else self

    def predict_proba(self, covariates: np.ndarray) -> np.ndarray:
        return np.tile([1 - self.chance, self.chance], (len(covariates), 1))

    def __repr__(self) -> str:
        return "constant"


@dataclass(frozen=True, repr=False)
class KnownShares:
    """The shares in which an experiment assigned its arms."""

    argument: str
    shares: tuple[float, ...]
    labels: tuple = ()
    """Each share's arm. With none, the shares are in the order of the arms."""

    @classmethod
    def read(cls, given: Any, argument: str) -> "KnownShares":
        """From the second arm's share, or a dict of every arm's."""
        by_arm = isinstance(given, Mapping)
        shares = list(given.values()) if by_arm else [1 - given, given]
        valid = all(isinstance(share, Real) and 0 < float(share) < 1 for share in shares)
        if not valid or abs(sum(shares) - 1) > _ROUNDING:
            raise ValueError(
                f"{argument}={given!r} is not valid. Give the treated share, strictly between 0 "
                "and 1, or a dict of every arm's share, which add up to 1."
            )
        scaled = tuple(float(share / sum(shares)) for share in shares)
        return cls(argument, scaled, tuple(given) if by_arm else ())

    def for_arms(self, arms: tuple) -> "KnownShares":
        if not arms:
            raise ValueError(
                f"{self.argument} gives known shares, but this treatment has no arms. Use 'auto', "
                "or a model."
            )
        places = [find_arm(label, arms, f"A key of {self.argument}") for label in self.labels]
        if sorted(places or range(len(self.shares))) != list(range(len(arms))):
            raise ValueError(
                f"{self.argument} gives {len(self.shares)} shares, but the arms are "
                f"{listing(arms)}. Pass a dict with the share of each."
            )
        shares = tuple(self.shares[k] for k in np.argsort(places)) if places else self.shares
        return KnownShares(self.argument, shares, arms)

    def fitted(self, *_: Any) -> "KnownShares":
        return self

    def predict_proba(self, covariates: np.ndarray) -> np.ndarray:
        return np.tile(self.shares, (len(covariates), 1))

    def __repr__(self) -> str:
        return f"known ({', '.join(f'{share:.4g}' for share in self.shares)})"
