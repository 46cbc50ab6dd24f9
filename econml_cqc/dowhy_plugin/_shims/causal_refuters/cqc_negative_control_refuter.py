"""DoWhy's `cqc_negative_control_refuter`."""

from econml_cqc.dowhy_plugin._refuters.negative_control import (
    NegativeControlRefuter as CqcNegativeControlRefuter,
)

__all__ = ["CqcNegativeControlRefuter"]
