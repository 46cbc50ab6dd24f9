"""The bootstrap, by random weights.

Each draw refits everything with an exponential weight on each cluster, or row. No row is copied,
so none can fall on both sides of a fold, and a list of folds stays valid.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from econml.inference import BootstrapInference

from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options, Stream
from econml_cqc._fitting.estimation import Estimation
from econml_cqc._fitting.scored_rows import WholeSample
from econml_cqc._inference.score_answers import Comparators
from econml_cqc._inputs import Dataset
from econml_cqc._nuisance.econml_private import bootstrap_draws
from econml_cqc._numeric.parallel import Workers, single_threaded_blas
from econml_cqc._surface.features import Features

_DEFAULT_DRAWS = 100


def count_draws(inference: Any) -> int:
    """How many refits the user's `inference` asks for."""
    if isinstance(inference, BootstrapInference) and bootstrap_draws(inference) >= 2:
        return bootstrap_draws(inference)
    if isinstance(inference, str | None) and inference in ("auto", "bootstrap", None):
        return _DEFAULT_DRAWS if inference == "bootstrap" else 0
    raise ValueError(
        f"inference={inference!r} is not valid. Use 'auto', 'bootstrap', None, or EconML's "
        "BootstrapInference with at least two samples."
    )


def bootstrap(
    design: Design, data: Dataset, features: Features, options: Options, draws: int
) -> list[Comparators]:
    seeds = options.rng(Stream.REFIT_SEEDS).integers(2**31, size=draws).tolist()
    # Each draw has its own seed, so one pass already puts the seed's noise into their spread.
    each = replace(options, workers=Workers(n_jobs=1), repetitions=options.repetitions or 1)
    shared = design, data, features, each
    return list(options.workers.run(_refit, shared, seeds, label="Bootstrap", processes=True))


def _refit(shared: tuple[Design, Dataset, Features, Options], seed: int) -> Comparators:
    design, data, features, options = shared
    options = replace(options, seed=seed)
    unit = np.arange(len(data.arm)) if data.cluster is None else data.cluster
    weight = data.weight * options.rng(Stream.REFIT_WEIGHTS).exponential(size=unit.max() + 1)[unit]
    with single_threaded_blas():
        sample, models = design.fit_nuisances(replace(data, weight=weight / weight.mean()), options)
        estimates = Estimation(design, WholeSample(sample), models, features, options, False).run()
        return {pair: estimate.comparator for pair, estimate in estimates.items()}
