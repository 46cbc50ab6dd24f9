"""The classes of what a fitted learner returns. They are not constructed by hand."""

from econml_cqc._fitting.diagnostics import Diagnostics
from econml_cqc._inference.hypotheses import HypothesisTest
from econml_cqc._nuisance.crossfit import Nuisances
from econml_cqc._queries.gains.policy import Policy
from econml_cqc._queries.summary import FitSummary
from econml_cqc._queries.view import EffectAt

__all__ = ["Diagnostics", "EffectAt", "FitSummary", "HypothesisTest", "Nuisances", "Policy"]
