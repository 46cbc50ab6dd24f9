"""The final stage passes over its rows through a store, which may run the work anywhere."""

import cloudpickle
import numpy as np
import pytest

from econml_cqc import CQCLearner, datasets
from econml_cqc._designs.options import Options
from econml_cqc._rows.store import InMemory, RowStore, shard


class Shipping(RowStore):
    """Works on copies of the operation and of each shard, as another machine would."""

    shards = 0

    def map(self, operation, *columns, size):
        results = []
        for start in range(0, len(columns[0]), size):
            sent = operation, [shard(column, slice(start, start + size)) for column in columns]
            work, received = cloudpickle.loads(cloudpickle.dumps(sent))
            results.append(work(*received))
            self.shards += 1
        return results


@pytest.mark.parametrize("with_x", [True, False])
def test_a_store_that_shares_no_memory_gives_the_same_fit(monkeypatch, with_x):
    data = datasets.make("kinked", 5000, random_state=0)
    X, groups = data.X[:, :1] if with_x else None, np.arange(5000) // 4

    def answers():
        learner = CQCLearner(random_state=0, n_jobs=1)
        learner.fit(data.Y, data.T, X=X, W=data.X[:, 1:], groups=groups)
        at = X[:3] if with_x else None
        return [learner.effect_interval(at, **query) for query in ({}, {"quantile": 0.8})]

    in_memory, store = answers(), Shipping()
    monkeypatch.setattr(Options, "store", store)
    np.testing.assert_allclose(answers(), in_memory, atol=1e-4)
    assert store.shards > (10 if with_x else 1)  # with no X there is no surface to solve for


def test_threads_stack_and_sum_shards_in_order():
    values, store = np.random.default_rng(0).random((1000, 2)), InMemory(threads=2)
    np.testing.assert_array_equal(store.stack(np.sqrt, values, size=64), np.sqrt(values))
    total = store.total(lambda a, b: a.T @ b, values, values[:, 0], size=64)
    np.testing.assert_allclose(total, values.T @ values[:, 0])


def test_a_poisson_sample_weighted_by_its_chances_stands_for_all_rows():
    rng = np.random.default_rng(0)
    importance, values = rng.lognormal(size=(2, 2000))
    samples = [InMemory().poisson_sample(importance, 400, rng) for _ in range(400)]
    totals = [np.sum(values[rows] / chance) for rows, chance in samples]
    assert abs(np.mean(totals) - values.sum()) < 3 * np.std(totals) / np.sqrt(400)
