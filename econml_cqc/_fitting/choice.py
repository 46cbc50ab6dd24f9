"""The choice among a list of `model_final`, by the doubly robust loss on held-out rows."""

from dataclasses import replace

import numpy as np

from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options, Stream
from econml_cqc._designs.sample import Sample
from econml_cqc._fitting import pipeline
from econml_cqc._fitting.score import sample_loss
from econml_cqc._fitting.scored_rows import WholeSample
from econml_cqc._inputs import Schema
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._nuisance.folds import make_folds
from econml_cqc._surface.features import Features
from econml_cqc._surface.pair import follows_data

_FOLDS = 3


def choose_final(
    design: Design,
    sample: Sample,
    models: CrossFit,
    schema: Schema,
    features: Features,
    options: Options,
) -> Options:
    """The options with the best candidate as their model. All share the fit's nuisances."""
    if schema.binary_values and (options.candidates or not follows_data(options)):
        raise ValueError(
            "Y is binary, and no smooth form of g can give its risks. Leave model_final, solver, "
            "penalty and fold_agg at their defaults; interval_basis sets how risks vary with X."
        )
    if not options.candidates:
        return options
    candidates = [replace(options, model=model) for model in options.candidates]
    losses = np.zeros(len(candidates))
    for train, test in _splits(sample, options):
        fits = [
            pipeline.fit_final(design, WholeSample(train), models, schema, features, own, False)
            for own in candidates
        ]
        losses += [sample_loss(fit, test, guide=fits[0]) for fit in fits]
    return candidates[np.argmin(np.nan_to_num(losses, nan=np.inf))]


def _splits(sample: Sample, options: Options) -> list[tuple[Sample, Sample]]:
    data = sample.data

    def part(rows: np.ndarray) -> Sample:
        mask = np.full(data.n_given, False)
        mask[data.kept[rows if sample.selected is None else rows[sample.selected[rows]]]] = True
        return sample.selecting(mask)

    try:
        return [
            (part(a), part(b))
            for a, b in make_folds(_FOLDS, data, options.rng(Stream.MODEL_CHOICE))
        ]
    except ValueError as error:
        raise ValueError(
            f"model_final lists {len(options.candidates)} models, but an arm has too few rows or "
            f"groups to compare them on {_FOLDS} held-out parts. Pass one model."
        ) from error
