"""How many rows each summary of the final stage looks at.

Every row enters the estimating equation. Slopes, covariances and searches need only be right to a
few percent, which m rows give as 1/√m. So these are conventional, and trade speed for a little
simulation noise. Those that an estimate's error depends on grow with the data, and so vanish.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    fixed: int
    one_in: int | None = None
    """Beyond the fixed rows, one in this many of all."""
    per_parameter: int = 0

    def __call__(self, n_rows: int, n_parameters: int = 0) -> int:
        share = n_rows // self.one_in if self.one_in else 0
        return self.fixed + share + self.per_parameter * n_parameters


# Laying out the model.
STANDARDISING = 50_000
SETTING = 4000
KNOT_POINTS = 20_000
SEARCH = Budget(30_000, 20)
SEARCH_CUTS, SEARCH_SLOPES = 2000, 5000

# Solving. The first fit only has to come near, and its start only has to be smooth.
FIRST_FIT = Budget(2500, 50, 10)
START, START_FROM = Budget(2000, per_parameter=4), 5000
NEWTON_PILOT = Budget(6000, per_parameter=20)
MOVEMENT = 500
SIMULATED_ROWS = 6000
"""Outcomes drawn from the tables, for the covariance that those imply."""

# The untreated distribution.
REFERENCE = 200_000
REFERENCE_RANGE = 2000

_PILOT_WORK, _MOST_PILOT = 1e8, 20_000
_PILOT_GROWTH = Budget(0, 100, 10)


def pilot(n_rows: int, n_parameters: int) -> int:
    """For the default solver's H and S, whose cost for each row is the parameters squared."""
    affordable = min(max(_PILOT_WORK / n_parameters**2, NEWTON_PILOT.fixed), _MOST_PILOT)
    return int(affordable) + _PILOT_GROWTH(n_rows, n_parameters)
