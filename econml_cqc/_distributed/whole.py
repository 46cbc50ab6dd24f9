"""A whole fit on a source: its census, its sample, the pilot, and the passes over all rows."""

from dataclasses import replace
from typing import Any

from econml_cqc._designs import nuisance_stage
from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options
from econml_cqc._distributed.passes import Passes
from econml_cqc._distributed.pilot import fit_pilot
from econml_cqc._distributed.pipeline import fit_all_rows
from econml_cqc._distributed.roles import ColumnRoles
from econml_cqc._distributed.sampling import SamplePlan, default_size
from econml_cqc._distributed.streams import RowStream, Salt
from econml_cqc._fitting.pipeline import Fit, fit_final
from econml_cqc._inputs import check_training_data
from econml_cqc._nuisance.featurizer import supplied_featurizer
from econml_cqc._surface.features import Features


def fit_source(
    design: Design,
    source: Any,
    roles: ColumnRoles,
    options: Options,
    *,
    categories: Any,
    allow_missing: bool,
    sample_rows: int | None,
    with_sandwich: bool,
) -> Fit:
    passes = Passes(source, roles, options.workers)
    census = passes.census(allow_missing)
    size = sample_rows or default_size(census)
    plan = SamplePlan.of(census, roles, size, Salt(options.seed, RowStream.SAMPLE))
    frame = passes.sample(plan, census)
    data, schema, cautions = check_training_data(
        *roles.variables(frame),
        *(None if name is None else frame[name] for name in (roles.weight, roles.cluster)),
        categories=categories,
        allow_missing=allow_missing,
    )
    featurizer = supplied_featurizer(options.featurizer, schema.modifiers, options.seed)
    features = Features.learn(
        data.modifiers, schema.modifiers, replace(options, featurizer=featurizer)
    )
    if len(frame) == census.n_rows:
        # The sample is the whole source, so this is `fit`.
        sample, models = design.fit_nuisances(data, options)
        fit = fit_final(design, sample, models, schema, features, options, with_sandwich)
    else:
        pilot = fit_pilot(design, data, schema, features, frame, roles, census, plan, options)
        fit = fit_all_rows(passes, pilot, census, with_sandwich)
    repairs = nuisance_stage.repair_warnings(fit.models)
    return replace(fit, input_warnings=(*passes.source.warnings, *cautions, *repairs))
