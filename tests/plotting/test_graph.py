import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from matplotlib import pyplot
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from econml_cqc.plotting import plot_graph
from econml_cqc.plotting._layout import lay_out

pytestmark = pytest.mark.filterwarnings("ignore:.*assumed unobserved")
EDGES = [
    *[("t", "y"), ("t", "mediator"), ("mediator", "y"), ("t", "collider"), ("y", "collider")],
    *[("instrument", "t"), ("confounder", "t"), ("confounder", "y")],
    *[("hidden", "confounder"), ("hidden", "y")],
]


def identified(edges):
    graph = nx.DiGraph(edges)
    data = pd.DataFrame({name: [0, 1] for name in graph if name != "hidden"})
    model = CausalModel(data, "t", "y", graph=graph)
    return model, model.identify_effect(proceed_when_unidentifiable=True)


def boxes(ax):
    patches = [patch for patch in ax.patches if isinstance(patch, FancyBboxPatch)]
    return {text.get_text(): patch for text, patch in zip(ax.texts, patches, strict=True)}


def test_nodes_have_the_colour_of_their_role():
    ax = plot_graph(*identified(EDGES))
    key = {p.get_facecolor(): p.get_label() for p in ax.get_legend().legend_handles}
    assert {name: key[box.get_facecolor()] for name, box in boxes(ax).items()} == {
        **dict.fromkeys(["t", "y"], "treatment, outcome"),
        **dict.fromkeys(["mediator", "collider", "instrument"], "not in the set"),
        "confounder": "adjusted for",
        "hidden": "unobserved",
    }


def test_arrows_join_parents_to_children_and_causal_ones_stand_out():
    ax = plot_graph(*identified(EDGES))
    extents = {name: box.get_bbox().padded(4) for name, box in boxes(ax).items()}
    widths = {}
    for arrow in (patch for patch in ax.patches if isinstance(patch, FancyArrowPatch)):
        points = arrow.get_path().vertices
        ends = points[0], points[points[:, 0].argmax()]
        edge = tuple(name for end in ends for name, box in extents.items() if box.contains(*end))
        widths[edge] = arrow.get_linewidth()
    assert set(widths) == set(EDGES)
    assert {edge for edge, width in widths.items() if width > 1} == set(EDGES[:3])


@pytest.mark.parametrize("size", [None, (5, 3)])
def test_names_fit_their_boxes(size):
    names = ["a name that is long enough to need a second line", "cost $^$", *"abcdefgh"]
    ax = pyplot.subplots(figsize=size)[1] if size else None
    ax = plot_graph(*identified([*EDGES, *itertools.product(names, "ty")]), ax=ax)
    ax.figure.draw_without_rendering()
    for text, box in zip(ax.texts, boxes(ax).values(), strict=True):
        assert all(box.get_window_extent().contains(*p) for p in text.get_window_extent().corners())


def test_no_edge_runs_through_a_node():
    for seed in range(30):
        upper = np.triu(np.random.default_rng(seed).random((12, 12)) < 0.3, 1)
        graph = nx.from_numpy_array(upper, create_using=nx.DiGraph)
        places = lay_out(graph, [4, 9])
        taken = set(places.values())
        assert len(taken) == len(graph)
        for parent, child in graph.edges:
            (start, row), (end, _) = places[parent], places[child]
            assert start < end
            assert not taken & {(column, row) for column in range(start + 1, end)}


@pytest.mark.parametrize(
    ("edges", "title"),
    [
        ([("t", "y"), ("hidden", "t"), ("hidden", "y")], "No backdoor set identifies this effect"),
        ([("t", "y")], ""),
        ([("a", "t"), ("a", "y")], ""),
    ],
)
def test_only_an_unidentified_effect_is_called_so(edges, title):
    assert plot_graph(*identified(edges)).get_legend().get_title().get_text() == title


def test_bad_arguments_are_named():
    model, estimand = identified(EDGES)
    with pytest.raises(ValueError, match="Pass a DoWhy CausalModel"):
        plot_graph(estimand, model)
    with pytest.raises(ValueError, match=r"estimand names \['confounder'\]"):
        plot_graph(identified([("t", "y")])[0], estimand)
