"""The module paths that format 1 names and that are gone, and the importer that serves them."""

import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from econml_cqc._stored import upgrades

_PREFIX = "econml_cqc."

MODULES = {
    "_parallel": "Workers",
    "_shrinkage": "GroupPrior",
    "_splines": "Splines",
    "fitting": "",
    "fitting.comparator": "Comparator",
    "fitting.diagnostics": "Diagnostics",
    "fitting.features": "Features",
    "fitting.options": "Options",
    "fitting.pipeline": "Fit",
    "fitting.reference": "Reference",
    "fitting.sample": "Sample",
    "fitting.sandwich": "Sandwich",
    "fitting.stage": "Curve",
    "inference": "",
    "inference.hypotheses": "HypothesisTest",
    "inputs": "",
    "inputs.columns": "Columns",
    "inputs.dataset": "Dataset",
    "inputs.schema": "Schema",
    "loss": "",
    "loss.sides": "Side",
    "nuisance.additive": "Additive Boosting Scaler Terms",
    "nuisance.crossfit": "CrossFit Nuisances",
    "nuisance.distribution": "AutoDistribution _Regression",
    "nuisance.propensity": "AutoPropensity _Odds",
    "nuisance.recalibration": "Recalibrated",
    "nuisance.residuals": "Residuals Transform",
    "nuisance.scale": "OutcomeScale",
    "nuisance.selection": "NuisanceModels",
    "nuisance.smoothing": "Neighbours",
    "nuisance.supplied": "SuppliedPropensity _Cdf _QuantileRegressor _Quantiles _Regressor",
    "surface": "",
    "surface.asking": "WeightedSummary",
    "surface.storage": "restore",
    "surface.summary": "FitSummary",
    "surface.view": "EffectAt",
}
"""The modules of release 7750f57 that are gone, with the names in each that a file may hold."""

_NAMES_IN_FORMAT_2 = {
    "Side": "AIPWScore",
    "WeightedSummary": "MeanResults",
    "_Regression": "Regression",
}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MODULES:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        held = MODULES[module.__name__.removeprefix(_PREFIX)].split()

        def find(name: str) -> Any:
            if name not in held:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            if name == "restore":
                return sys.modules["econml_cqc"]._restore
            return upgrades.class_to_unpickle(_NAMES_IN_FORMAT_2.get(name, name), 1)

        vars(module)["__getattr__"] = find


def install() -> None:
    """First in line, as a folder of stale bytecode would otherwise pass for an old package."""
    if not any(isinstance(finder, _OldPaths) for finder in sys.meta_path):
        sys.meta_path.insert(0, _OldPaths())
