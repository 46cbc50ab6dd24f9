"""The same data in another ordinary form gives the same result, through `fit` and DoWhy."""

import io
from functools import cache

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dowhy import CausalModel
from numpy.testing import assert_allclose
from scipy import sparse

from econml_cqc import CQCLearner
from econml_cqc.exceptions import CQCWarning

pytestmark = pytest.mark.filterwarnings("error::econml_cqc.exceptions.CQCWarning")

N = 300
ROW = np.arange(N)
SETTINGS = {"random_state": 0, "n_jobs": 1, "cv": 2}


def simulate():
    """Whole numbers, which every type holds exactly. The true effect is 1,000."""
    rng = np.random.default_rng(0)
    age, income = rng.integers(20, 60, N), rng.integers(0, 100, N)
    city, married = rng.choice(["Bern", "Oslo", "Rome"], N), rng.random(N) < 0.5
    t = rng.random(N) < 0.3 + 0.004 * income
    y = np.round(10 * income + 5 * age + 200 * (city == "Oslo") + rng.normal(1000 * t, 200))
    columns = {"y": y, "t": t, "age": age, "city": city, "income": income, "married": married}
    return pd.DataFrame(columns).astype({"t": int, "age": float, "income": float})


DATA = simulate()


def split(data):
    names = {"Y": "y", "T": "t", "X": ["age", "city"], "W": ["income", "married"]}
    return {argument: data[columns] for argument, columns in names.items()}


def answers(arguments, query=None, **settings):
    learner = CQCLearner(**SETTINGS, **settings).fit(**arguments)
    X = arguments["X"] if query is None else query
    return np.stack([learner.effect(X), learner.effect(X, quantile=0.3), learner.effect(X, y0=700)])


def through_fit(data, weight=None, **settings):
    arguments = {**split(data), "sample_weight": data[weight] if weight else None}
    return answers(arguments, DATA, **settings)


def identify(data):
    graph = nx.DiGraph([("t", "y"), ("age", "y"), ("city", "y")])
    graph.add_edges_from((cause, effect) for cause in ("income", "married") for effect in "ty")
    model = CausalModel(data, treatment="t", outcome="y", graph=graph)
    return model, model.identify_effect()


def estimate(model, estimand, arms=(0, 1), weight=None, **settings):
    return model.estimate_effect(
        estimand,
        method_name="backdoor.cqc",
        effect_modifiers=["age", "city"],
        control_value=arms[0],
        treatment_value=arms[1],
        method_params={
            "init_params": {**SETTINGS, **settings},
            "fit_params": {"sample_weight": weight},
        },
    )


def through_dowhy(data, **options):
    return estimate(*identify(data), **options).value


@cache
def reference():
    return through_fit(DATA)


def assert_same(actual, expected):
    assert_allclose(actual, expected, rtol=1e-7)


def test_the_reference_is_near_the_truth():
    assert_allclose(reference()[:2].mean(axis=1), 1000, atol=100)


def as_arrow(data):
    return pa.table(data.astype({"city": "category"})).to_pandas(types_mapper=pd.ArrowDtype)


FRAMES = {
    "as it is": lambda d: d,
    "float32": lambda d: d.astype(dict.fromkeys(["y", "t", "age", "income"], "float32")),
    "integers": lambda d: d.astype({"y": "int32", "t": "uint8", "age": "int8", "married": int}),
    "boolean treatment": lambda d: d.astype({"t": bool}),
    "nullable": lambda d: d.astype({"t": bool}).convert_dtypes(),
    "Arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "Arrow dictionary": as_arrow,
    "object": lambda d: d.astype(object),
    "sparse": lambda d: d.astype({"income": pd.SparseDtype(float, 0)}),
    "categories": lambda d: d.astype(
        {"t": "category", "city": pd.CategoricalDtype(["Rome", "unused", "Oslo", "Bern"])}
    ),
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(0).permutation(N)),
    "index with gaps": lambda d: d.set_axis(ROW * 3 + 7),
    "index with repeats": lambda d: d.set_axis(ROW // 10),
    "two-level index": lambda d: d.set_axis(pd.MultiIndex.from_product([list("abc"), range(100)])),
    "unused columns": lambda d: d.assign(day=pd.Timestamp(0), blank=np.nan, id=ROW.astype(str)),
}


@pytest.mark.parametrize("form", FRAMES)
def test_frames_through_fit_and_dowhy(form):
    data = FRAMES[form](DATA)
    before = data.copy()
    assert_same(through_fit(data), reference())
    assert_same(through_dowhy(data), reference()[0].mean())
    pd.testing.assert_frame_equal(data, before)


def read_only(values):
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def indicators(values):
    if values.ndim == 1 or "city" not in values:
        return values.astype(float)
    return pd.get_dummies(values, drop_first=True, dtype=float)


CONTAINERS = {
    "NumPy": lambda v: v.to_numpy(),
    "lists": lambda v: v.to_numpy().tolist(),
    "one-column frames": pd.DataFrame,
    "dicts": lambda v: pd.DataFrame(v).to_dict("list"),
    "Polars": pl.from_pandas,
    "Arrow": lambda v: pa.array(v) if v.ndim == 1 else pa.table(v),
}
NUMERIC_CONTAINERS = {
    "read-only": read_only,
    "read-only, by rows": lambda v: read_only(np.ascontiguousarray(v)),
    "sparse": lambda v: v.to_numpy() if v.ndim == 1 else sparse.csr_matrix(v),
}


@pytest.mark.parametrize("form", CONTAINERS)
def test_containers(form):
    arguments = {name: CONTAINERS[form](values) for name, values in split(DATA).items()}
    assert_same(answers(arguments), reference())


@cache
def numeric_reference():
    return answers({name: indicators(values) for name, values in split(DATA).items()})


@pytest.mark.parametrize("form", NUMERIC_CONTAINERS)
def test_numeric_containers(form):
    convert = NUMERIC_CONTAINERS[form]
    arguments = {name: convert(indicators(values)) for name, values in split(DATA).items()}
    assert_same(answers(arguments), numeric_reference())


WORDS = ["untreated", "treated"]


@pytest.mark.parametrize(
    ("arms", "dtype", "categories"),
    [
        ([-1.5, 2.5], float, "auto"),
        ([1, 0], int, [1, 0]),
        (WORDS, object, WORDS),
        (WORDS, "category", WORDS),
        (WORDS, pd.CategoricalDtype(WORDS, ordered=True), "auto"),
    ],
)
def test_treatment_labels(arms, dtype, categories):
    data = DATA.assign(t=DATA.t.map(dict(enumerate(arms))).astype(dtype))
    assert_same(through_fit(data, categories=categories), reference())
    assert_same(through_dowhy(data, arms=arms), reference()[0].mean())


def test_text_labels_never_swap_the_arms_silently():
    data = DATA.assign(t=np.array(WORDS)[DATA.t])
    with pytest.warns(CQCWarning, match="'treated' is taken as the control and 'untreated'") as w:
        learner = CQCLearner(**SETTINGS).fit(**split(data))
    assert w[0].filename == __file__
    assert learner.ate(data, T0="untreated", T1="treated") == pytest.approx(1000, abs=100)
    with pytest.raises(ValueError, match="'treated'"):
        through_dowhy(data)


def test_zero_weights_are_the_same_as_leaving_rows_out():
    junk = DATA[:40].assign(y=np.nan, t=2, city="Lima", income=np.inf, weight=0.0)
    data = pd.concat([junk[:20], DATA[:100], junk[20:], DATA[100:]]).fillna({"weight": 2.0})
    assert_same(through_fit(data, weight="weight"), reference())
    assert_same(through_dowhy(data, weight="weight"), reference()[0].mean())


def test_missing_values_in_w_when_allowed():
    married = DATA.married.map({True: "yes", False: "no"}).mask(ROW % 7 == 0)
    data = DATA.assign(income=DATA.income.mask(ROW % 20 == 0), married=married)
    mean_effect = through_fit(data, allow_missing=True)[0].mean()
    assert mean_effect == pytest.approx(1000, abs=100)
    assert_same(through_dowhy(data, allow_missing=True), mean_effect)


REFUSALS = {
    "'y' has 2 missing values": {"y": DATA.y.mask(ROW < 2)},
    "'t' has 2 missing values": {"t": DATA.t.mask(ROW < 2)},
    "'age' has 2 missing values": {"age": DATA.age.mask(ROW < 2)},
    "'income' has 2 missing values.*allow_missing": {"income": DATA.income.mask(ROW < 2)},
    "'income' has 1 infinite": {"income": DATA.income.mask(ROW < 1, np.inf)},
    "1 negative value": {"weight": ROW - 1},
    "'y' holds numbers as text": {"y": DATA.y.map("{:,.1f}".format)},
    "'age' holds numbers as text": {"age": DATA.age.astype(str)},
    "'age' holds dates": {"age": pd.date_range("2020", periods=N)},
    "'city' looks like an ID": {"city": [f"p{row}" for row in ROW]},
    "'income' is the outcome": {"income": DATA.y / 1000},
    "'married' is the treatment": {"married": DATA.t == 1},
    "limit is 12 arms": {"t": pd.Categorical(ROW % 13)},
    "at least 5": {"t": (ROW < 4).astype(int)},
}


@pytest.mark.parametrize("route", [through_fit, through_dowhy])
@pytest.mark.parametrize("pattern", REFUSALS)
def test_refusals(route, pattern):
    with pytest.raises(ValueError, match=pattern):
        route(DATA.assign(**{"weight": 1.0, **REFUSALS[pattern]}), weight="weight")


def test_indexes_that_disagree_are_not_paired():
    with pytest.raises(ValueError, match="indexes of Y and T disagree"):
        CQCLearner().fit(DATA.y.sort_values(), DATA.t)


def test_too_many_final_parameters_are_refused():
    X = np.random.default_rng(0).normal(size=(N, 2500))
    with pytest.raises(ValueError, match="limit is 4,000"):
        CQCLearner(model_final="linear", **SETTINGS).fit(DATA.y, DATA.t, X=X)


@pytest.fixture(scope="module")
def learner():
    return CQCLearner(**SETTINGS).fit(**split(DATA))


QUERIES = {
    "comparator": lambda est, X: est.comparator(X, y0=700),
    "effect": lambda est, X: est.effect(X),
    "effect_interval": lambda est, X: est.effect_interval(X, quantile=0.5),
    "effect_inference": lambda est, X: est.effect_inference(X, y0=700).point_estimate,
    "ate": lambda est, X: est.ate(X, quantile=0.5),
    "const_marginal_effect": lambda est, X: est.const_marginal_effect(X),
    "marginal_effect": lambda est, X: est.marginal_effect(1, X),
    "view": lambda est, X: est.at(y0=700).const_marginal_effect(X),
    "score": lambda est, X: est.score(DATA.y[:50], DATA.t[:50], X, DATA[:50]),
}


@pytest.mark.parametrize("query", QUERIES)
def test_every_query_checks_its_columns(learner, query):
    ask, X = QUERIES[query], DATA[["age", "city"]][:50]
    assert_same(ask(learner, pl.from_pandas(DATA[["city", "y", "age"]][:50])), ask(learner, X))
    with pytest.raises(ValueError, match="'Lima'"):
        ask(learner, X.assign(city="Lima"))
    with pytest.raises(ValueError, match="'age' has 50 missing"):
        ask(learner, X.assign(age=np.nan))
    with pytest.raises(ValueError, match="X is None"):
        ask(learner, None)


def test_query_points_are_checked(learner):
    with pytest.raises(ValueError, match="indexes of X and y0 disagree"):
        learner.effect(DATA, y0=DATA.y.sort_values())
    with pytest.raises(ValueError, match="limit"):
        learner.effect(DATA, y0=np.zeros((1, 10**6)))


NAMES = ["<b>age</b>", "cost $^$ 'a' \"b\" é"]
LABELS = ["<i>none</i>", "$_$ & more"]


@pytest.fixture(scope="module")
def awkward():
    X = DATA[["age", "income"]].set_axis(NAMES, axis=1).assign(город=DATA.city + "<u>$")
    T = DATA.t.map(dict(enumerate(LABELS))).rename("<s>t")
    learner = CQCLearner(model_final="linear", categories=LABELS, **SETTINGS)
    return learner.fit(DATA.y.rename("<em>$y^$"), T, X=X)


def test_names_stay_text_in_summaries(awkward):
    assert list(awkward.coefficients().index[1:]) == [*NAMES, "город_Oslo<u>$", "город_Rome<u>$"]
    summary = awkward.summary()
    assert all(text in str(summary) for text in [*NAMES, *LABELS])
    html = summary._repr_html_()
    assert "&lt;b&gt;age" in html
    assert not any(tag in html for tag in ("<b>age", "<i>none", "<u>$", "<s>t", "<em>$"))


@pytest.mark.parametrize("plot", ["plot_effect", "plot_heatmap", "plot_diagnostics"])
def test_names_stay_text_in_plots(awkward, plot):
    from matplotlib import pyplot

    pyplot.switch_backend("Agg")

    from econml_cqc import plotting

    try:
        getattr(plotting, plot)(awkward)
        pyplot.gcf().savefig(io.BytesIO(), format="svg")  # "$y^$" is not valid mathtext
    finally:
        pyplot.close("all")


def test_an_ordinary_analysis_is_silent(capfd, recwarn):
    model, estimand = identify(DATA)
    capfd.readouterr()
    recwarn.clear()  # whatever DoWhy said while it identified the effect is not ours
    result = estimate(model, estimand)
    result.get_confidence_intervals()
    result.estimator.learner.effect_interval(DATA, y0=700)
    result.estimator.learner.summary()
    model.refute_estimate(
        estimand, result, method_name="cqc_placebo_refuter", num_simulations=2, random_seed=0
    )
    assert [str(warning.message) for warning in recwarn] == []
    assert tuple(capfd.readouterr()) == ("", "")
