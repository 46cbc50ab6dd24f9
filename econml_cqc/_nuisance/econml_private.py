"""Every private name of EconML that the package uses. A test fails if one changes."""

from typing import Any

from econml._cate_estimator import LinearCateEstimator
from econml._ortho_learner import _fit_fold as fit_fold
from econml._shap import _shap_explain_cme as explain_effect
from econml.inference._inference import NormalInferenceResults, PopulationSummaryResults

__all__ = [
    "CateEstimator",
    "NormalInferenceResults",
    "PopulationSummaryResults",
    "bootstrap_draws",
    "explain_effect",
    "fit_fold",
]


class CateEstimator(LinearCateEstimator):
    """EconML's base class, with the shapes that its interpreters read."""

    _d_y: tuple = ()

    @property
    def _d_t(self) -> tuple[int]:
        return (len(self.cate_treatment_names()),)


def bootstrap_draws(inference: Any) -> int:
    """The number of draws that EconML's `BootstrapInference` was asked for."""
    return int(inference._n_bootstrap_samples)
