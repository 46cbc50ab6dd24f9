"""DoWhy's `cqc_sensitivity`."""

from econml_cqc.dowhy_plugin._refuters.sensitivity import Sensitivity as CqcSensitivity

__all__ = ["CqcSensitivity"]
