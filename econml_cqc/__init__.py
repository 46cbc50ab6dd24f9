"""Conditional quantile comparators for EconML and DoWhy."""

from econml_cqc import datasets, dowhy_plugin, statistics
from econml_cqc._stored import old_paths as _old_paths
from econml_cqc._stored.format import fill as _fill  # noqa: F401 - stored fits name it
from econml_cqc._stored.format import restore as _restore  # noqa: F401
from econml_cqc.did import CQCDiD
from econml_cqc.dose import CQCDose
from econml_cqc.dowhy_plugin import CQCEstimator
from econml_cqc.event_study import CQCEventStudy
from econml_cqc.exceptions import CQCWarning
from econml_cqc.iv import CQCIV
from econml_cqc.learner import CQCLearner
from econml_cqc.shift import CQCShift

__version__ = "0.1.0"
__all__ = [
    "CQCIV",
    "CQCDiD",
    "CQCDose",
    "CQCEstimator",
    "CQCEventStudy",
    "CQCLearner",
    "CQCShift",
    "CQCWarning",
    "datasets",
    "statistics",
]

_old_paths.install()
dowhy_plugin.register()
