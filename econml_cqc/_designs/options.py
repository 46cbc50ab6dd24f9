"""The learner's arguments, checked and resolved."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from numbers import Integral, Real
from typing import Any

import numpy as np

from econml_cqc import models, solvers
from econml_cqc._nuisance import named, wrappers
from econml_cqc._nuisance.shares import KnownShares
from econml_cqc._nuisance.survival.supplied import is_survival_model
from econml_cqc._numeric.parallel import Workers
from econml_cqc._rows.store import InMemory, RowStore
from econml_cqc.models.base import Model
from econml_cqc.models.custom import as_model
from econml_cqc.nuisance import KernelDistribution, KnownPropensity
from econml_cqc.solvers.base import Solver

_MODELS: dict[str, Callable[[], Model]] = {
    "auto": models.Auto,
    "shift": models.Shift,
    "linear": models.Linear,
    "spline": models.Spline,
    "fourier": models.Fourier,
    "mlp": models.Network,
    "boosting": models.Boosting,
}
_SOLVERS: dict[str, Callable[[], Solver | None]] = {
    "auto": lambda: None,
    "adam": solvers.Adam,
    "gd": solvers.GradientDescent,
    "projected_sgd": solvers.ProjectedSGD,
}
_CHOICES = {
    "gradient": ("dr", "ipw"),
    "weighting": ("auto", "overlap", None),
    "population": ("all", "treated", "untreated", "overlap"),
    "mc_agg": ("mean", "median"),
    "fold_agg": ("pool", "average"),
}
_SAMPLERS = ("auto", "conditional", "unconditional", "uniform")


class Stream(IntEnum):
    """The uses of randomness. Their numbers are arbitrary, and part of what a seed means."""

    FOLDS, REFERENCE, TEST_POINTS, SOLVER, SANDWICH, BANDS = 1, 2, 3, 4, 5, 6
    REFIT_SEEDS, REFIT_WEIGHTS, BOUNDS, TESTS = 7, 8, 9, 10
    CURVE_DRAWS, LOCAL_DRAWS, MODEL_CHOICE = 12, 13, 17


@dataclass(frozen=True)
class Options:
    """`None` stands for "auto" in `solver`, `penalty`, `min_propensity` and `repetitions`."""

    propensity: Any
    distribution: Any
    model: Model
    featurizer: Any
    augmented: bool
    solver: Solver | None
    sampler: Any
    overlap_weights: bool
    penalty: float | None
    min_propensity: float | None
    population: str
    cv: Any
    average_folds: bool
    repetitions: int | None
    aggregate: str
    seed: int
    workers: Workers
    candidates: tuple[Model, ...] = ()
    """A list given as `model_final`. Until one is chosen, `model` is the first."""
    interval_basis: Any = "auto"
    missingness: Any = None
    """The setting of `model_missing`; None if missing outcomes are refused."""
    period: Any = "auto"
    """The setting of `model_period`."""

    @property
    def store(self) -> RowStore:
        return InMemory(self.workers.threads)

    def rng(self, stream: Stream, *keys: int) -> np.random.Generator:
        """Each use has its own stream, so changing one step never reshuffles another."""
        return np.random.default_rng([self.seed, stream, *keys])


def resolve(params: dict[str, Any], censored: bool = False) -> Options:
    for name, choices in _CHOICES.items():
        _one_of(name, params[name], choices)
    if not callable(params["y0_sampler"]):
        _one_of("y0_sampler", params["y0_sampler"], _SAMPLERS, "a function")
    featurizer = params["featurizer"]
    if featurizer is not None and not hasattr(featurizer, "transform"):
        raise _refusal("featurizer", featurizer, "a scikit-learn transformer, or None")
    n_jobs = params["n_jobs"]
    if n_jobs is not None and (not _is_whole(n_jobs) or n_jobs == 0):
        raise _refusal("n_jobs", n_jobs, "a number of threads, or -1 for every core")
    finals, solver = _finals(params["model_final"]), _solver(params["solver"])
    if solver is not None and any(isinstance(model, models.Boosting) for model in finals):
        raise _refusal("solver", params["solver"], "'auto': boosting has its own solver")
    return Options(
        propensity=assignment_setting(params["model_propensity"], "model_propensity"),
        distribution=(survival_setting if censored else _distribution_setting)(
            params["model_distribution"], "model_distribution"
        ),
        model=finals[0],
        featurizer=featurizer,
        augmented=params["gradient"] == "dr",
        solver=solver,
        sampler=params["y0_sampler"],
        overlap_weights=params["weighting"] is not None,
        penalty=_number("penalty", params["penalty"], np.inf),
        min_propensity=_number("min_propensity", params["min_propensity"], 0.5),
        population=params["population"],
        cv=_cv(params["cv"]),
        average_folds=params["fold_agg"] == "average",
        repetitions=_repetitions(params["mc_iters"]),
        aggregate=params["mc_agg"],
        seed=_seed(params["random_state"]),
        workers=Workers(
            n_jobs,
            bool(params["use_ray"]),
            params["ray_remote_func_options"],
            bool(params["verbose"]),
        ),
        candidates=finals if len(finals) > 1 else (),
        interval_basis=_interval_basis(params["interval_basis"]),
        missingness=_missingness(params),
        period=classifier_setting(params.get("model_period", "auto"), "model_period"),
    )


def assignment_setting(value: Any, name: str) -> Any:
    """A classifier, or an experiment's known shares."""
    if isinstance(value, Real | Mapping):
        return KnownShares.read(value, name)
    return classifier_setting(value, name)


def classifier_setting(value: Any, name: str) -> Any:
    return _each(value, lambda model: _propensity(model, name), name)


def survival_setting(value: Any, name: str) -> Any:
    def check(model: Any) -> Any:
        if not (is_survival_model(model) or isinstance(model, str) and model == "auto"):
            wanted = "'auto', or a model of scikit-survival or lifelines, as the times are censored"
            raise _refusal(name, model, wanted)
        return model

    return _each(value, check, name)


def _distribution_setting(value: Any, name: str) -> Any:
    return _each(value, _distribution, name)


def _refusal(name: str, value: Any, wanted: str) -> ValueError:
    return ValueError(f"{name}={value!r} is not valid. Use {wanted}.")


def _one_of(name: str, value: Any, choices: Iterable, other: str = "") -> None:
    if not isinstance(value, str | None) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise _refusal(name, value, f"one of {listed}" + (f", or {other}" if other else ""))


def _is_whole(value: Any, least: float = -np.inf) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _number(name: str, value: Any, limit: float) -> float | None:
    if isinstance(value, str) and value == "auto":
        return None
    if isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < limit:
        return float(value)
    bound = f" and below {limit}" if np.isfinite(limit) else ""
    raise _refusal(name, value, f"'auto', or a number from 0{bound}")


def _repetitions(value: Any) -> int | None:
    if isinstance(value, str) and value == "auto":
        return None
    if value is None or _is_whole(value, least=1):
        return int(value or 1)
    raise _refusal("mc_iters", value, "'auto', a whole number from 1, or None")


def _seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(copy.deepcopy(random_state).randint(2**31))
    if isinstance(random_state, np.random.Generator):
        return int(copy.deepcopy(random_state).integers(2**31))
    if random_state is None or _is_whole(random_state, least=0):
        return int(np.random.default_rng(random_state).integers(2**31))
    raise _refusal("random_state", random_state, "a whole number from 0, a generator, or None")


def _missingness(params: dict[str, Any]) -> Any:
    choice, model = params.get("missing_outcomes", "refuse"), params.get("model_missing", "auto")
    _one_of("missing_outcomes", choice, ("refuse", "at_random"))
    if choice == "at_random":
        return classifier_setting(model, "model_missing")
    if not (isinstance(model, str) and model == "auto"):
        raise _refusal("model_missing", model, "'auto', or set missing_outcomes='at_random'")
    return None


def _interval_basis(value: Any) -> Any:
    named = isinstance(value, str) and value in ("auto", "linear")
    transforms = hasattr(value, "transform") and not isinstance(value, type)
    if not (named or transforms or _is_whole(value, least=1)):
        wanted = "'auto', 'linear', a number of terms for each column, or a transformer of X"
        raise _refusal("interval_basis", value, wanted)
    return value


def _cv(cv: Any) -> Any:
    wanted = "'auto', 'split', a number of folds, a splitter, or a list of (train, test) rows"
    if isinstance(cv, str):
        if cv not in ("auto", "split"):
            raise _refusal("cv", cv, wanted)
        return cv
    if _is_whole(cv, least=1) or hasattr(cv, "split"):
        return cv
    if isinstance(cv, Iterable):
        return list(cv)
    raise _refusal("cv", cv, wanted)


def _finals(value: Any) -> tuple[Model, ...]:
    listed = isinstance(value, list | tuple) and not hasattr(value, "initial_parameters")
    if listed and not value:
        raise _refusal("model_final", value, "a model, or a list of one or more")
    return tuple(map(_model, value if listed else [value]))


def _model(model: Any) -> Model:
    if isinstance(model, str | None):
        _one_of("model_final", model, _MODELS, "a model object")
        return _MODELS[str(model)]()
    return model if isinstance(model, Model) else as_model(model)


def _solver(solver: Any) -> Solver | None:
    if isinstance(solver, Solver):
        return solver
    _one_of("solver", solver, _SOLVERS, "an object from econml_cqc.solvers")
    return _SOLVERS[solver]()


def _each(value: Any, check: Callable[[Any], Any], name: str) -> Any:
    candidates = list(value) if isinstance(value, list | tuple) else [value]
    if not candidates or any(isinstance(model, type) for model in candidates):
        raise _refusal(name, value, "a model object, not its class, or a list of one or more")
    checked = []
    for model in candidates:
        found = _each(model, check, name) if isinstance(model, list | tuple) else check(model)
        checked += found if isinstance(found, list) else [found]
    return checked if len(checked) > 1 else checked[0]


def _propensity(model: Any, name: str) -> Any:
    if isinstance(model, str | None):
        _one_of(name, model, ("auto", *named.NAMES), "a classifier")
    elif not wrappers.will_have(model, "predict_proba"):
        if callable(model):
            return KnownPropensity(model)
        raise _refusal(name, model, "a classifier that has predict_proba")
    return model


def _distribution(model: Any) -> Any:
    if isinstance(model, str | None):
        _one_of("model_distribution", model, ("auto", "kernel", *named.NAMES), "a regressor")
        if model in named.NAMES:
            return named.regressors(model)
        return KernelDistribution() if model == "kernel" else model
    if is_survival_model(model):
        raise _refusal(
            "model_distribution", model, "a regressor; a survival model needs fit(event=...)"
        )
    predicts = wrappers.will_have(model, "predict") or wrappers.gives_distribution(
        wrappers.delegate(model)
    )
    if not (hasattr(model, "for_arm") or predicts and hasattr(model, "fit")):
        wanted = "a regressor, or an object with fit and either predict_quantiles or predict_cdf"
        raise _refusal("model_distribution", model, wanted)
    return model
