import numpy as np
import pytest

from econml_cqc import CQCLearner, datasets
from econml_cqc.models import FeatureMap, Fourier, Network
from econml_cqc.models.raw_linear import RawLinear
from econml_cqc.nuisance import KnownDistribution, KnownPropensity
from econml_cqc.recipes import paper_recipe
from econml_cqc.solvers import ProjectedSGD


@pytest.mark.parametrize("model", ["linear", RawLinear(), Fourier(32), Network((8, 8))], ids=str)
def test_untuned_in_awkward_units(model):
    data = datasets.make("one_dim", 3000, random_state=0)
    learner = CQCLearner(model_final=model, solver="projected_sgd", random_state=0)
    learner.fit(3e5 + 1e4 * data.Y, data.T, X=50 + 10 * data.X, inference=None)
    X, y0 = data.test_points(300, random_state=1)
    found = (learner.comparator(50 + 10 * X, y0=3e5 + 1e4 * y0) - 3e5) / 1e4
    # No effect at all has an error of 1.8.
    assert np.abs(found - data.comparator(X, y0)).mean() < 0.4


@pytest.mark.parametrize("schedule", ["convex", "strongly_convex"])
def test_printed_schedules_find_their_own_constants(schedule):
    data = datasets.make("doubling", 100_000, random_state=0)
    learner = paper_recipe(
        model_final=FeatureMap(lambda y0, X: np.c_[np.ones_like(y0), y0]),
        model_propensity=KnownPropensity(data.propensity),
        model_distribution=KnownDistribution(data.quantile),
        solver=ProjectedSGD(schedule),
        y0_sampler="uniform",
        random_state=0,
    ).fit(data.Y, data.T, X=data.X, inference=None)
    np.testing.assert_allclose(learner.comparator([[0.5]], y0=[-1, 1]), [-2, 2], atol=0.3)


@pytest.mark.parametrize(
    ("solver", "rates"),
    [
        (ProjectedSGD("convex", radius=3, feature_bound=2, propensity_bound=0.4), [0.3 / 10] * 100),
        (ProjectedSGD("convex", radius=3), [3 * 0.5 / (2 * 10)] * 100),
        (ProjectedSGD("strongly_convex", radius=3, curvature=0.8), 1.25 / np.arange(1, 101)),
    ],
)
def test_steps_projection_and_average_are_as_printed(solver, rates):
    # g is one constant far below every treated outcome, and y0 is above every untreated one, so
    # each row's doubly robust gradient is exactly −1, in whatever order the rows come.
    rng = np.random.default_rng(0)
    T = np.arange(200) % 2
    learner = paper_recipe(
        model_final=FeatureMap(lambda y0, X: np.ones((len(y0), 1))),
        model_propensity=KnownPropensity(lambda Z: 0.5),
        model_distribution=KnownDistribution(lambda Z, levels, arm: 10 * (arm + levels)),
        y0_sampler=lambda X, n_points, rng: np.full((len(X), n_points), 11.0),
        solver=solver,
    ).fit(10 * (T + rng.random(200)), T, X=rng.random((200, 1)), inference=None)
    iterates = np.minimum(np.cumsum(np.r_[0, rates[:-1]]), 3)
    assert learner.comparator([[0.5]], y0=5) == pytest.approx(iterates.mean())


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (ProjectedSGD("fast"), "schedule='fast'"),
        (ProjectedSGD("convex", radius=0), "radius=0"),
        (ProjectedSGD(radius=1), "does not use radius"),
        (ProjectedSGD("convex"), "linear in its parameters"),
    ],
)
def test_a_bad_setting_is_explained(solver, message):
    data = datasets.make("kinked", 100, random_state=0)
    with pytest.raises(ValueError, match=message):
        CQCLearner(model_final="mlp", solver=solver).fit(data.Y, data.T, X=data.X, inference=None)
