"""The settings that `fit_dataset` cannot honour. They are refused whatever the data's size."""

from numbers import Integral
from typing import Any

from econml_cqc._designs.options import Options
from econml_cqc._inputs.settings import is_auto
from econml_cqc.models import Auto, Spline

FEWEST_SAMPLE_ROWS = 5000
"""With fewer, the sample's Hessians and knots would be too rough to stand for all the rows."""
_UNCENSORED = "'auto', with outcomes that are not censored"


def refuse_unsupported(
    params: dict[str, Any], options: Options, inference: Any, sample_rows: Any
) -> None:
    """`params` are the learner's arguments, and `options` what they resolve to."""
    cv, smooth = options.cv, type(options.model) in (Auto, Spline) and not options.candidates
    whole_folds = is_auto(cv) or (isinstance(cv, Integral) and int(cv) > 1)
    given = params | {"inference": inference}
    for name, supported, remedy in (
        ("model_final", smooth, "'auto' or 'spline'"),
        ("solver", options.solver is None, "'auto'"),
        ("penalty", options.penalty is None, "'auto'"),
        ("y0_sampler", options.sampler == "auto", "'auto'"),
        ("cv", whole_folds, "'auto' or a number of folds from 2"),
        ("fold_agg", not options.average_folds, "'pool'"),
        ("mc_iters", options.repetitions in (None, 1), "'auto' or None"),
        ("horizon", is_auto(params["horizon"]), _UNCENSORED),
        ("model_censoring", is_auto(params["model_censoring"]), _UNCENSORED),
        ("inference", inference is None or is_auto(inference), "'auto' or None"),
    ):
        if not supported:
            raise ValueError(
                f"fit_dataset does not support {name}={given[name]!r}. Use {remedy}; or call fit "
                "on rows that fit in memory."
            )
    is_count = isinstance(sample_rows, Integral) and int(sample_rows) >= FEWEST_SAMPLE_ROWS
    if not (is_count or is_auto(sample_rows)):
        raise ValueError(
            f"sample_rows={sample_rows!r} is not valid. Use 'auto', or a whole number from "
            f"{FEWEST_SAMPLE_ROWS:,}."
        )
