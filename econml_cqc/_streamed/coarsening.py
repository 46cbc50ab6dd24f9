"""All the rows' outcomes, arms and labels as a small weighted table.

A setting such as the automatic horizon is part of the estimand. Chosen on the sample, it would
differ from `fit`'s by the sample's noise, which is large beside the errors of a fit on every row.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from econml_cqc._designs.base import Design
from econml_cqc._inputs import Dataset, Schema
from econml_cqc._inputs.limits import MIN_ARM_ROWS
from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._rows.totals import Totals
from econml_cqc._streamed.roles import ColumnRoles

if TYPE_CHECKING:
    from econml_cqc._rows.source import Source

_EDGES = 4096
"""Evenly spaced in rank, and as many in value."""


def coarsen(
    source: "Source", roles: ColumnRoles, design: Design, sample: Dataset, schema: Schema
) -> Dataset:
    """With each outcome rounded up to a fine grid, and with no covariates or clusters."""
    ordered = np.sort(sample.outcome)
    greatest = [sample.outcome[sample.arm == arm].max() for arm in range(sample.n_arms)]
    even = np.linspace(ordered[0], ordered[-1], _EDGES)
    edges = np.unique(np.r_[ordered[spaced_rows(len(ordered), _EDGES)], even, greatest])
    sizes = {name: len(levels) for name in sample.extras if (levels := schema.levels_of(name))}
    sums = source.total(partial(_tabulate, roles, design, schema, edges, sizes), "Tabulating")
    # A slot is listed as often as it was seen, up to the least count that a design may ask for.
    copies = np.minimum(sums["rows"], MIN_ARM_ROWS)
    slots = np.repeat(np.arange(len(copies)), copies)
    place, arm, *labels = np.unravel_index(slots, (len(edges), sample.n_arms, *sizes.values()))
    return replace(
        sample,
        outcome=edges[place],
        arm=arm,
        modifiers=np.zeros((len(slots), 0)),
        controls=np.zeros((len(slots), 0)),
        weight=sums["weight"][slots] / copies[slots],
        cluster=None,
        kept=np.arange(len(slots)),
        n_given=len(slots),
        extras=dict(zip(sizes, labels, strict=True)),
    ).rescaled()


def _tabulate(
    roles: ColumnRoles,
    design: Design,
    schema: Schema,
    edges: np.ndarray,
    sizes: dict[str, int],
    frame: pd.DataFrame,
) -> Totals:
    if not len(frame := roles.counted(frame)):
        return Totals()
    data = design.read_new(roles.values(frame) | {"groups": None}, schema)
    shape = len(edges), data.n_arms, *sizes.values()
    codes = np.searchsorted(edges, data.outcome), data.arm, *(data.extras[name] for name in sizes)
    slot, n_slots = np.ravel_multi_index(codes, shape), int(np.prod(shape))
    return Totals(
        rows=np.bincount(slot, minlength=n_slots), weight=np.bincount(slot, data.weight, n_slots)
    )
