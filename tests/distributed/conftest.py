"""One local Ray, in a process of its own. The tests' process never starts one."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import joblib
import pytest

_PATIENCE = 400


@pytest.fixture(autouse=True)
def no_cluster(monkeypatch):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)


@pytest.fixture(scope="session")
def on_ray(tmp_path_factory):
    """Calls a function where Ray runs. It is sent by value, so it may use no module's helpers."""

    def call(function):
        return driver.submit(joblib.wrap_non_picklable_objects(function)).result(_PATIENCE)

    def start():
        import ray

        ray.init("local", num_cpus=2, object_store_memory=2**29, include_dashboard=False)

    def stop():
        import ray

        ray.shutdown()

    home = tmp_path_factory.mktemp("home")
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as driver:
        # These keep Ray on 127.0.0.1. They must precede `import ray`, hence the new process.
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("HOME", str(home))
            patch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
            patch.setenv("RAY_USAGE_STATS_ENABLED", "0")
            patch.delenv("RAY_ADDRESS", raising=False)
            call(start)
        yield call
        call(stop)
