"""The one table of the module paths that format 1 names, and the importer that serves them."""

import importlib
import sys
from contextlib import suppress
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from econml_cqc._stored import names

_PREFIX = "econml_cqc."

MODULES = {
    "_econml": "_nuisance.econml_private",
    "_parallel": "_numeric.parallel",
    "_shrinkage": "_numeric.shrinkage",
    "_splines": "_numeric.splines",
    "fitting": "_fitting",
    "fitting.checks": "_fitting.checks",
    "fitting.comparator": "_surface.comparator",
    "fitting.diagnostics": "_fitting.diagnostics",
    "fitting.features": "_surface.features",
    "fitting.options": "_designs.options",
    "fitting.pair": "_surface.pair",
    "fitting.pipeline": "_fitting.pipeline",
    "fitting.reference": "_surface.reference",
    "fitting.response": "_surface.response",
    "fitting.sample": "_designs.sample",
    "fitting.sandwich": "_surface.sandwich",
    "fitting.score": "_fitting.score",
    "fitting.stage": "_surface.stage",
    "fitting.test_points": "_surface.test_points",
    "inference": "_inference",
    "inference.bootstrap": "_inference.bootstrap",
    "inference.estimates": "_inference.estimates",
    "inference.hypotheses": "_inference.hypotheses",
    "inference.linearisation": "_inference.linearisation",
    "inference.sensitivity": "_inference.sensitivity",
    "inputs": "_inputs",
    "inputs.arms": "_inputs.arms",
    "inputs.cautions": "_inputs.cautions",
    "inputs.columns": "_inputs.columns",
    "inputs.dataset": "_inputs.dataset",
    "inputs.limits": "_inputs.limits",
    "inputs.queries": "_inputs.queries",
    "inputs.refusals": "_inputs.refusals",
    "inputs.rows": "_inputs.rows",
    "inputs.schema": "_inputs.schema",
    "inputs.tables": "_inputs.tables",
    "inputs.training": "_inputs.training",
    "inputs.values": "_inputs.values",
    "inputs.wording": "_inputs.wording",
    "loss": "_scores",
    "loss.kernels": "_scores.kernels",
    "loss.moments": "_scores.moments",
    "loss.objective": "_scores.objective",
    "loss.sides": "_scores.cdf",
    "nuisance.additive": "_nuisance.additive",
    "nuisance.budget": "_nuisance.budget",
    "nuisance.crossfit": "_nuisance.crossfit",
    "nuisance.distribution": "_nuisance.distribution",
    "nuisance.folds": "_nuisance.folds",
    "nuisance.propensity": "_nuisance.propensity",
    "nuisance.recalibration": "_nuisance.recalibration",
    "nuisance.residuals": "_nuisance.residuals",
    "nuisance.scale": "_nuisance.scale",
    "nuisance.selection": "_nuisance.selection",
    "nuisance.smoothing": "nuisance._smoothing",
    "nuisance.supplied": "_nuisance.supplied",
    "nuisance.table": "_nuisance.table",
    "surface": "_queries",
    "surface.asking": "_queries.asking",
    "surface.attributes": "_queries.attributes",
    "surface.coefficients": "_queries.coefficients",
    "surface.marginal": "_queries.marginal",
    "surface.queries": "_queries.queries",
    "surface.storage": "_stored.format",
    "surface.summary": "_queries.summary",
    "surface.view": "_queries.view",
}
"""Where each module of release 7750f57 is now."""

NAMES: dict[str, str] = {
    "nuisance.additive.Boosting": "_nuisance.boosting.Boosting",
    "loss.sides.Side": "_scores.cdf.AIPWScore",
    "nuisance.additive.Scaler": "_nuisance.scaler.Scaler",
    "nuisance.distribution._Regression": "_nuisance.regression.Regression",
    "nuisance.supplied.SuppliedPropensity": "_nuisance.supplied_propensity.SuppliedPropensity",
    "surface.asking.WeightedSummary": "_queries.inference_results.MeanResults",
}
"""The classes that have left their module's new home, or have another name."""


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MODULES:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)

        def find(name: str) -> Any:
            if name.startswith("__"):
                raise AttributeError(name)
            home, _, new = NAMES.get(f"{old}.{name}", f"{MODULES[old]}.{name}").rpartition(".")
            with suppress(ModuleNotFoundError, AttributeError):
                return getattr(importlib.import_module(_PREFIX + home), new)
            # It has moved again since, or `names.RENAMED` has it.
            with suppress(LookupError):
                return names.find(new, load=False)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find


def install() -> None:
    """First in line, as a folder of stale bytecode would otherwise pass for an old package."""
    if not any(isinstance(finder, _OldPaths) for finder in sys.meta_path):
        sys.meta_path.insert(0, _OldPaths())
