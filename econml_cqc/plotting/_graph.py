"""The causal graph, with what is adjusted for."""

from typing import Any

import networkx as nx
import numpy as np
from dowhy import CausalModel
from dowhy.causal_identifier import IdentifiedEstimand
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Patch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from econml_cqc.dowhy_plugin._dowhy_private import graph_of
from econml_cqc.dowhy_plugin._instrument import uses_instrument
from econml_cqc.plotting._layout import lay_out
from econml_cqc.plotting._style import BLUE, INK, axes_or_new, plain

_ROLES: dict[str, dict[str, Any]] = {
    "treatment, outcome": {"facecolor": "#BFE0F5", "edgecolor": BLUE, "linewidth": 2},
    "adjusted for": {"facecolor": "#FBD999", "edgecolor": "#B87A00"},
    "instrument": {"facecolor": "#C7E9C0", "edgecolor": "#2E7D32"},
    "not in the set": {"facecolor": "white", "edgecolor": INK},
    "unobserved": {"facecolor": "#EEEEEE", "edgecolor": INK, "linestyle": "--"},
}
# In points, which are also the data's units.
_FONT, _PADDING, _GAP, _KEY = 10, 7, 70, 36


def plot_graph(model: CausalModel, estimand: IdentifiedEstimand, *, ax: Axes | None = None) -> Axes:
    """Draw a DoWhy model's graph from left to right, with the backdoor set marked.

    If there is none, or the estimand was last used by an instrument's method, the instruments are
    marked instead. It needs no Graphviz. Edges from the treatment to the outcome are blue.

    Args:
        model: The DoWhy model.
        estimand: The result of `model.identify_effect()`.
        ax: Where to draw. The default is a new figure, of a size to suit the graph.

    Returns:
        The axes.
    """
    graph = _checked_graph(model, estimand)
    main = [*estimand.treatment_variable, *estimand.outcome_variable]
    adjusted = _adjustment_set(estimand)
    observed = [
        z for z in estimand.instrumental_variables if z in graph and not _is_hidden(graph, z)
    ]
    instruments = observed if adjusted is None else []
    places = lay_out(graph, main)
    labels = {node: plain(graph.nodes[node].get("label", node), 28) for node in graph}
    widths = np.zeros(1 + max(column for column, _ in places.values()))
    for node, (column, _) in places.items():
        widths[column] = max(widths[column], _text_width(labels[node]) + 2 * _PADDING)
    lefts = np.cumsum(widths + _GAP) - widths - _GAP
    height = 1.25 * _FONT * max(label.count("\n") + 1 for label in labels.values()) + _PADDING
    ys = {node: -row * (height + _PADDING) for node, (_, row) in places.items()}
    right, bottom = lefts[-1] + widths[-1], min(ys.values()) - height
    size = np.array([right + 2 * _PADDING, height - bottom])

    given = ax is not None
    ax = axes_or_new(ax, (max(size[0] / 72 + 0.3, 6.0), (size[1] + _KEY) / 72 + 0.3))
    scale = min(1.0, *(np.array(ax.bbox.size) * 72 / ax.figure.dpi / size)) if given else 1.0
    ax.set(xlim=(-_PADDING, right + _PADDING), ylim=(bottom, height), aspect="equal")
    ax.set_axis_off()

    causal = _causal_nodes(graph, estimand)
    for parent, child in graph.edges:
        source, target = places[parent][0], places[child][0]
        start, end = (lefts[source] + widths[source], ys[parent]), (lefts[target], ys[child])
        ax.add_patch(_arrow(start, end, {parent, child} <= causal, scale))
    roles = {node: _role(graph, node, main, adjusted, instruments) for node in graph}
    for node, (column, _) in places.items():
        corner, style = (lefts[column], ys[node] - height / 2), _ROLES[roles[node]]
        shape = "round,pad=0,rounding_size=5"
        ax.add_patch(FancyBboxPatch(corner, widths[column], height, shape, zorder=3, **style))
        centre = lefts[column] + widths[column] / 2
        ax.text(
            centre, ys[node], labels[node], size=_FONT * scale, ha="center", va="center", zorder=4
        )
    key = [Patch(label=role, **style) for role, style in _ROLES.items() if role in roles.values()]
    ax.legend(
        handles=key,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=4,
        frameon=False,
        fontsize=0.85 * _FONT * scale,
        title=_caveat(estimand, adjusted, instruments),
    )
    return ax


def _checked_graph(model: Any, estimand: Any) -> nx.DiGraph:
    if not isinstance(model, CausalModel) or not isinstance(estimand, IdentifiedEstimand):
        raise ValueError(
            f"model and estimand are of types {type(model).__name__} and "
            f"{type(estimand).__name__}. Pass a DoWhy CausalModel, then model.identify_effect()."
        )
    graph = graph_of(model)
    named = [*estimand.treatment_variable, *estimand.outcome_variable]
    if absent := [n for n in [*named, *(_adjustment_set(estimand) or [])] if n not in graph]:
        raise ValueError(
            f"estimand names {absent}, which the model's graph lacks. Pass this model's own "
            "model.identify_effect()."
        )
    if not nx.is_directed_acyclic_graph(graph):
        raise ValueError(
            f"model's graph has the cycle {nx.find_cycle(graph)}. Remove an edge of it."
        )
    return graph


def _adjustment_set(estimand: IdentifiedEstimand) -> list | None:
    """None if no set will do, which differs from the empty set of an experiment."""
    if estimand.no_directed_path:
        return []
    if uses_instrument(estimand):
        return None
    general = estimand.identifier_method == "general_adjustment"
    if estimand.estimands.get("general_adjustment" if general else "backdoor") is None:
        return None
    return estimand.get_adjustment_set()


def _caveat(estimand: IdentifiedEstimand, adjusted: list | None, instruments: list) -> str | None:
    if instruments:
        return "An instrument identifies the effect among its compliers"
    if adjusted is None and uses_instrument(estimand):
        return "DoWhy finds no instrument that is valid without controls"
    return "No backdoor set identifies this effect" if adjusted is None else None


def _is_hidden(graph: nx.DiGraph, node: Any) -> bool:
    return graph.nodes[node].get("observed") == "no"


def _role(
    graph: nx.DiGraph, node: Any, main: list, adjusted: list | None, instruments: list
) -> str:
    if node in main:
        return "treatment, outcome"
    if _is_hidden(graph, node):
        return "unobserved"
    if node in instruments:
        return "instrument"
    return "adjusted for" if node in (adjusted or []) else "not in the set"


def _causal_nodes(graph: nx.DiGraph, estimand: IdentifiedEstimand) -> set:
    treatments, outcomes = estimand.treatment_variable, estimand.outcome_variable
    after = set(treatments).union(*(nx.descendants(graph, node) for node in treatments))
    return after & set(outcomes).union(*(nx.ancestors(graph, node) for node in outcomes))


def _text_width(label: str) -> float:
    measure, font = text_to_path.get_text_width_height_descent, FontProperties(size=_FONT)
    return max(measure(line, font, ismath=False)[0] for line in label.split("\n"))


def _arrow(start: tuple, end: tuple, causal: bool, scale: float) -> FancyArrowPatch:
    """Along the parent's row, through a bend in the last gap, and straight into the child."""
    turn, straight = end[0] - _GAP, end[0] - 12
    middle = (turn + straight) / 2
    bend = [(middle, start[1]), (middle, end[1]), (straight, end[1])]
    codes = [Path.MOVETO, Path.LINETO, *[Path.CURVE4] * 3, Path.LINETO]
    path = Path([start, (turn, start[1]), *bend, end], codes)
    return FancyArrowPatch(
        path=path,
        arrowstyle="->",
        mutation_scale=12 * scale,
        color=BLUE if causal else "#777777",
        fill=False,
        linewidth=(2 if causal else 0.9) * scale,
        zorder=2 if causal else 1,
    )
