"""The estimators that the paper compares with: for benchmarks, without intervals."""

from econml_cqc.baselines.cqte import DRCQTE
from econml_cqc.baselines.inverting import InvertingCQC
from econml_cqc.baselines.plug_in import PlugInCQC

__all__ = ["DRCQTE", "InvertingCQC", "PlugInCQC"]
