"""The settings that `fit_dataset` cannot honour. They are refused whatever the data's size."""

from numbers import Integral
from typing import Any

from econml_cqc._designs.options import Options
from econml_cqc._inputs.settings import is_auto
from econml_cqc.models import Auto, FeatureMap, Fourier, Linear, Shift, Spline

FEWEST_SAMPLE_ROWS = 5000
"""With fewer, the sample's Hessians and knots would be too rough to stand for all the rows."""
_SOLVED_IN_FEW_STEPS = (Auto, Spline, Shift, Linear, Fourier, FeatureMap)
"""These are linear in their parameters. Each step of a solver costs a pass over the rows."""


def refuse_unsupported(
    params: dict[str, Any], options: Options, inference: Any, sample_rows: Any
) -> None:
    """`params` are the estimator's arguments, and `options` what they resolve to."""
    cv, models = options.cv, options.candidates or (options.model,)
    linear = all(isinstance(model, _SOLVED_IN_FEW_STEPS) for model in models)
    dealt_folds = is_auto(cv) or (isinstance(cv, Integral) and int(cv) > 1)
    given = params | {"inference": inference}
    for name, supported, remedy in (
        ("model_final", linear, "'auto', 'spline', 'shift', 'linear', 'fourier' or a FeatureMap"),
        ("solver", options.solver is None, "'auto'"),
        ("y0_sampler", options.sampler == "auto", "'auto'"),
        ("cv", dealt_folds, "'auto' or a number of folds from 2"),
        ("fold_agg", not options.average_folds, "'pool'"),
        ("mc_iters", options.repetitions in (None, 1), "'auto' or None"),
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
