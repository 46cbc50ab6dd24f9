"""Compile the row loops now, as while an image is built, so that no later fit waits for them."""

import argparse
import sys
import time
import warnings
from typing import Any

import numpy as np

from econml_cqc import CQCLearner, datasets
from econml_cqc._numeric.compiled import can_be_kept, stop_announcing

_ROWS = 1500


def usual_fits() -> dict[str, tuple[dict[str, Any], dict[str, Any]]]:
    """For each kind of fit, the arguments of the learner and of `fit`."""
    data = datasets.make("ten_dim", _ROWS, random_state=0)
    rows = np.arange(_ROWS)
    bare = {"Y": data.Y, "T": data.T}
    both = bare | {"X": data.X[:, :3], "W": data.X[:, 3:]}
    return {
        "no covariates": ({}, bare),
        "W": ({}, bare | {"W": data.X}),
        "X and W": ({}, both),
        "many columns in X": ({}, bare | {"X": data.X}),
        "ties": ({}, both | {"Y": np.maximum(data.Y.round(), 0)}),
        "weights and clusters": ({}, both | {"sample_weight": 1 + rows % 3, "groups": rows // 5}),
        "three arms": ({}, both | {"T": data.T * (1 + rows % 2)}),
        "a linear model": ({"model_final": "linear"}, both),
        # CQCIV and CQCDiD use the same loops.
        "censored times": ({}, both | {"Y": np.exp(data.Y / 5), "event": rows % 5 > 0}),
    }


def fit_and_ask(settings: dict[str, Any], data: dict[str, Any]) -> None:
    learner = CQCLearner(random_state=0, **settings).fit(**data)
    X = data["X"][:5] if "X" in data else None
    for where in ({}, {"y0": 1.0}, {"quantile": 0.5}, {"quantile": [[0.25, 0.5, 0.75]]}):
        learner.effect_interval(X, **where, T0=0, T1=1)
        learner.ate_interval(X, **where, T0=0, T1=1)
    learner.effect_table(X, T0=0, T1=1)
    learner.distribution_table(X, T0=0, T1=1)
    learner.summary()


def main() -> None:
    argparse.ArgumentParser("python -m econml_cqc", description=__doc__).parse_args()
    if not can_be_kept():
        sys.exit(
            "Compiled code cannot be kept. Set NUMBA_CACHE_DIR to a folder that can be written."
        )
    stop_announcing()
    for name, arguments in usual_fits().items():
        start = time.perf_counter()
        with warnings.catch_warnings():
            # They would be about the made-up data.
            warnings.simplefilter("ignore")
            fit_and_ask(*arguments)
        print(f"Ready for {name} ({time.perf_counter() - start:.1f} s)", flush=True)


if __name__ == "__main__":
    main()
