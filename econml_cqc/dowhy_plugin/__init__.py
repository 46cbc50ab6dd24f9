"""The DoWhy method `backdoor.cqc`, with its refuters and its interpreter."""

from econml_cqc.dowhy_plugin._estimator import CQCEstimator
from econml_cqc.dowhy_plugin._registration import register
from econml_cqc.dowhy_plugin._wrapper import DoWhyWrapper

__all__ = ["CQCEstimator", "DoWhyWrapper", "register"]
