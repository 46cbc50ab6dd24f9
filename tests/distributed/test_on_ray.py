"""`fit_dataset` on a real Ray. These share a file so that Ray starts once."""

import os
import signal
import uuid

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from econml_cqc import CQCLearner

pytestmark = pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")

COLUMNS = {"Y": "y", "T": "t", "X": ["a"], "W": ["w"]}


def simulate(n):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.random(n), "w": rng.normal(size=n)})
    frame["user"], frame["t"] = rng.integers(n // 20, size=n), rng.random(n) < expit(frame.w)
    return frame.assign(y=frame.w + frame.t * frame.a + rng.normal(size=n))


def write(folder, *parts):
    folder.mkdir(exist_ok=True)
    for k, part in enumerate(parts):
        part.to_parquet(folder / f"{k}.parquet")
    return folder


@pytest.mark.study
def test_ray_gives_the_answers_of_local_threads_though_a_worker_is_killed(on_ray, tmp_path):
    frame, log, killed = simulate(140_000), tmp_path / "log", tmp_path / "killed"
    source = write(tmp_path / "rows", frame[:70_000], frame[70_000:135_000], frame[135_000:])

    class Watched(LogisticRegression):
        def predict_proba(self, X):
            import sys

            ray = sys.modules.get("ray")
            if ray and ray._private.worker.global_worker.mode == ray.WORKER_MODE:
                with log.open("a") as lines:
                    print(os.getpid(), file=lines)
                # By then a pass is under way, and has summed some batches.
                if not killed.exists() and len(log.read_text().split()) > 8:
                    killed.touch()
                    os.kill(os.getpid(), signal.SIGKILL)
            return super().predict_proba(X)

    def answers():
        learner = CQCLearner(model_propensity=Watched(), random_state=0)
        learner.fit_dataset(source, **COLUMNS, groups="user", sample_rows=5000)
        intervals = learner.effect_interval([[0.2], [0.7]], quantile=0.8)
        counted = learner.diagnostics_.n_groups
        return np.r_[np.ravel(intervals), learner.effect([[0.2]]), learner.ate_stderr_, counted]

    in_threads = answers()
    assert not log.exists()
    np.testing.assert_array_equal(on_ray(answers), in_threads)
    assert killed.exists()
    assert len(set(log.read_text().split())) >= 2


def test_a_union_of_arrow_and_pandas_blocks_is_fitted_as_in_memory(on_ray):
    frame = simulate(600)

    def from_union():
        import pyarrow
        import ray.data

        arrow = ray.data.from_arrow(pyarrow.Table.from_pandas(frame[:300]))
        dataset = arrow.union(ray.data.from_pandas(frame[300:]))
        return CQCLearner(random_state=0).fit_dataset(dataset, Y="y", T="t").ate_

    assert on_ray(from_union) == pytest.approx(CQCLearner().fit(frame.y, frame.t).ate_)


def test_a_fault_in_a_dataset_names_the_column(on_ray):
    frame = simulate(600)

    def fit_blocks(*blocks):
        import ray.data

        CQCLearner().fit_dataset(ray.data.from_pandas(list(blocks)), **COLUMNS)

    with pytest.raises(ValueError, match="W names the column 'w', which the dataset lacks"):
        on_ray(lambda: fit_blocks(frame.drop(columns="w")))
    with pytest.raises(ValueError, match=r"were read \(KeyError: .*\bw\b"):
        on_ray(lambda: fit_blocks(frame, frame.drop(columns="w")))
    with pytest.raises(ValueError, match="W column 'w', .*block 1 of the dataset, has .* missing"):
        on_ray(lambda: fit_blocks(frame, frame.assign(w=np.nan)))


def test_a_block_that_comes_back_with_other_rows_is_an_error(on_ray):
    frame = simulate(600).assign(name=[uuid.UUID(int=k).hex for k in range(600)])

    def total_after_losing(recomputed):
        from dataclasses import replace

        import ray.data

        from econml_cqc._numeric.parallel import Workers
        from econml_cqc._rows.source import open_source
        from econml_cqc._rows.totals import Totals

        columns = {"y": "Y", "name": "groups"}
        source = open_source(ray.data.from_pandas(frame), columns, Workers())
        # One node cannot lose an object, so the block is swapped as a recomputation would swap it.
        ((block,),) = source.shards
        again = replace(block, reference=ray.put(recomputed[list(columns)]))
        return replace(source, shards=[[again]]).total(lambda rows: Totals(n=len(rows)))

    assert on_ray(lambda: total_after_losing(frame.copy())) == {"n": 600}
    for other in (frame[::-1], frame[1:], frame.assign(name="a")):
        with pytest.raises(ValueError, match="computed it again, with other rows"):
            on_ray(lambda other=other: total_after_losing(other))


def test_workers_have_the_callers_scikit_learn_settings(on_ray):
    def settings_in_a_worker():
        import sklearn

        from econml_cqc._numeric.parallel import Workers
        from econml_cqc._rows.runners import choose_runner

        with sklearn.config_context(transform_output="pandas"):
            task = lambda _: (sklearn.get_config()["transform_output"], os.getpid())  # noqa: E731
            return *choose_runner(Workers()).map(task, [0], "")[0], os.getpid()

    output, worker, driver = on_ray(settings_in_a_worker)
    assert output == "pandas"
    assert worker != driver


def test_a_worker_with_another_version_is_an_error(on_ray, tmp_path):
    source = write(tmp_path, simulate(600))

    def as_another_version():
        import econml_cqc
        from econml_cqc._rows.on_ray import installation

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(econml_cqc, "__version__", "0.0.1")
            installation.cache_clear()
            try:
                CQCLearner().fit_dataset(source, **COLUMNS)
            finally:
                installation.cache_clear()

    with pytest.raises(RuntimeError, match=r"has econml-cqc 0\.0\.1 .* but a Ray worker has"):
        on_ray(as_another_version)


def test_a_caught_error_prints_nothing_later(on_ray):
    def unhandled_errors():
        import gc
        import time

        import ray

        from econml_cqc._numeric.parallel import Workers
        from econml_cqc._rows.runners import choose_runner

        def fail(task):
            raise ValueError(f"task {task}")

        printed = []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(ray._private.worker, "_unhandled_error_handler", printed.append)
            with pytest.raises(ValueError, match="^task 0$"):
                choose_runner(Workers()).total(fail, range(20), "")
            # A plain task that fails unseen shows that the hook works, and that it has had time.
            ray.remote(fail).remote("unseen")
            for _ in range(600):
                gc.collect()
                if printed or time.sleep(0.1):
                    break
        return [str(error.cause) for error in printed]

    assert on_ray(unhandled_errors) == ["task unseen"]
