"""Models of the propensity and of the outcome's distribution."""

from econml_cqc.nuisance.kernel import KernelDistribution
from econml_cqc.nuisance.known import KnownDistribution, KnownPropensity

__all__ = ["KernelDistribution", "KnownDistribution", "KnownPropensity"]
