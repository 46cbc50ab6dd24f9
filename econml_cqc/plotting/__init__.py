"""Pictures of a fitted `CQCLearner`, `CQCIV` or `CQCDiD`, and of the causal graph behind it.

Each function draws on `ax`, or on a new pyplot figure, and returns its axes. The effects that they
show compare distributions: they are one person's effect only if treatment keeps ranks.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "econml_cqc.plotting needs matplotlib. Install it with `pip install matplotlib`, or "
        "install econml-cqc with its `plot` extra."
    ) from error

from econml_cqc.plotting._balance import plot_balance
from econml_cqc.plotting._diagnostics import plot_diagnostics
from econml_cqc.plotting._distributions import plot_distributions, plot_survival
from econml_cqc.plotting._dose_response import plot_dose_response
from econml_cqc.plotting._effect import plot_effect
from econml_cqc.plotting._event_study import plot_event_study
from econml_cqc.plotting._graph import plot_graph
from econml_cqc.plotting._groups import plot_groups
from econml_cqc.plotting._maps import plot_heatmap, plot_surface
from econml_cqc.plotting._profile import plot_profile

__all__ = [
    "plot_balance",
    "plot_diagnostics",
    "plot_distributions",
    "plot_dose_response",
    "plot_effect",
    "plot_event_study",
    "plot_graph",
    "plot_groups",
    "plot_heatmap",
    "plot_profile",
    "plot_surface",
    "plot_survival",
]
