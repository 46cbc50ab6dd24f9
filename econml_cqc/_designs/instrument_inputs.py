"""`Z`: one binary instrument, for one binary treatment."""

from typing import Any

from econml_cqc._inputs import Dataset, Schema
from econml_cqc._inputs.extras import LabelColumn
from econml_cqc._inputs.limits import MIN_ARM_ROWS
from econml_cqc._inputs.refusals import check_not_a_covariate, check_several_clusters
from econml_cqc._inputs.tables import Table, read_table
from econml_cqc._inputs.values import Labels
from econml_cqc._inputs.wording import count, listing, quote


class InstrumentColumn(LabelColumn):
    def read(self, given: Any, argument: str) -> Table:
        if len((table := read_table(given, argument)).columns) > 1:
            raise ValueError(
                f"Z has {len(table.columns)} columns, but the comparator takes one binary "
                "instrument. Choose one, and put the others in W; or combine them into one offer."
            )
        return super().read(given, argument)


def _order_values(labels: Labels) -> tuple:
    levels = labels.in_order()
    if len(levels) == 1:
        raise ValueError(f"Z is {quote(levels[0])} in every row. Pass an instrument that varies.")
    if len(levels) > 2:
        raise ValueError(
            f"Z has {len(levels):,} different values ({listing(levels, 3)}), but the instrument "
            "must be binary. Cut it in two, such as Z > np.median(Z), or keep the rows at two of "
            "its values; or use EconML's DMLIV for a mean effect."
        )
    return levels


Z = InstrumentColumn("Z", _order_values)


def check_instrument(data: Dataset, schema: Schema) -> None:
    if data.n_arms != 2:
        raise ValueError(
            f"T has the arms {listing(schema.arms)}, but an instrument identifies the effect of a "
            "binary treatment only. Group them in two."
        )
    for code, label in enumerate(schema.levels_of("Z")):
        rows = data.extras["Z"] == code
        if rows.sum() < MIN_ARM_ROWS:
            raise ValueError(
                f"Z is {quote(label)} in {count(int(rows.sum()), 'row')}; each of its values needs "
                f"at least {MIN_ARM_ROWS}. Add rows, or cut the instrument elsewhere."
            )
        check_several_clusters(data, rows, f"with Z = {quote(label)}")
    check_not_a_covariate("Z", data, schema)
