"""Imports point one way, and private names of EconML and DoWhy stay in one module each."""

import ast
import inspect
from pathlib import Path

import pytest
from econml.inference import BootstrapInference

import econml_cqc
from econml_cqc._nuisance import econml_private as _econml

PACKAGE = Path(econml_cqc.__file__).parent
MODULES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
# Each may import those before it. Modules at the top whose names are not here serve them all.
LAYERS = [
    "_numeric",
    "_rows",
    "_inputs",
    "statistics",
    "nuisance",
    "_nuisance",
    "_scores",
    "models",
    "solvers",
    "_designs",
    "_surface",
    "_inference",
    "_fitting",
    "_streamed",
    "_queries",
    "results",
    "learner",
    "iv",
    "did",
    "event_study",
    "shift",
    "dose",
    "recipes",
    "baselines",
    "dowhy_plugin",
    "plotting",
    "__main__",
]
FOR_PLUGINS = ("_queries.estimator", "_inputs.settings", "_nuisance.econml_private")


def imports(module):
    for node in ast.walk(ast.parse((PACKAGE / module).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def faults(module):
    layer = module.parts[0].removesuffix(".py")
    for root, *rest in imports(module):
        name = ".".join([root, *rest])
        if layer in ("_scores", "models", "solvers") and root in ("pandas", "econml", "dowhy"):
            yield name
        private = any(part.startswith("_") for part in rest)
        if (
            root in ("econml", "dowhy")
            and private
            and module.stem not in ("econml_private", "_dowhy_private")
        ):
            yield name
        if root != "econml_cqc" or not rest or rest[0] not in LAYERS or layer == "__init__":
            continue
        if module.parts[:2] == ("_stored", "frozen"):  # loaded by name, when an old fit is opened
            continue
        below = LAYERS[: LAYERS.index(layer) + 1] if layer in LAYERS else []
        if layer in ("dowhy_plugin", "plotting"):
            below = [
                "learner",
                "iv",
                "did",
                "event_study",
                "shift",
                "dose",
                "dowhy_plugin",
                "plotting",
            ]
            if rest[0] == "_numeric" or ".".join(rest[:2]) in FOR_PLUGINS:
                continue
        if rest[0] not in below:
            yield name


def test_imports_follow_the_layers():
    assert len(MODULES) > 50
    assert {str(module): found for module in MODULES if (found := list(faults(module)))} == {}


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (_econml.fit_fold, "model train_idxs test_idxs calculate_scores args kwargs"),
        (
            _econml.explain_effect,
            "cme_model X d_t d_y feature_names treatment_names output_names input_names",
        ),
        (_econml.NormalInferenceResults, "d_t d_y pred pred_stderr mean_pred_stderr inf_type"),
        (_econml.PopulationSummaryResults, "pred pred_stderr mean_pred_stderr d_t d_y"),
    ],
)
def test_econmls_private_names_are_as_expected(function, arguments):
    assert " ".join(inspect.signature(function).parameters).startswith(arguments)


def test_econmls_bootstrap_tells_its_size():
    assert _econml.bootstrap_draws(BootstrapInference(17)) == 17
