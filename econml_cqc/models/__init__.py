"""Forms of g, for `model_final`."""

from econml_cqc.models.adaptive import Auto, Spline
from econml_cqc.models.boosting import Boosting
from econml_cqc.models.custom import DifferentiableModel
from econml_cqc.models.features import FeatureMap
from econml_cqc.models.fourier import Fourier
from econml_cqc.models.linear import Linear, Shift
from econml_cqc.models.network import Network

__all__ = [
    "Auto",
    "Boosting",
    "DifferentiableModel",
    "FeatureMap",
    "Fourier",
    "Linear",
    "Network",
    "Shift",
    "Spline",
]
