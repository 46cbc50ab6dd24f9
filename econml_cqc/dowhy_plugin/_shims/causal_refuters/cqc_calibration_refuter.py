"""DoWhy's `cqc_calibration_refuter`."""

from econml_cqc.dowhy_plugin._refuters.calibration import (
    CalibrationRefuter as CqcCalibrationRefuter,
)

__all__ = ["CqcCalibrationRefuter"]
