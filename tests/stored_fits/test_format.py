"""What the stored format promises, beyond the answers of fits on file."""

import copy
import importlib
import inspect
import io
import json
import pickle
import shutil
import subprocess
import sys
import tracemalloc
from collections import defaultdict
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import econml_cqc
from econml_cqc import CQCLearner, datasets
from econml_cqc._inputs import Schema
from econml_cqc._stored import names, upgrades
from econml_cqc._surface.terms import Product
from econml_cqc.models import FeatureMap
from econml_cqc.nuisance import KnownPropensity

DATA = datasets.make("doubling", n=3000, random_state=0)
X = [[0.3], [0.7]]


@pytest.fixture(scope="module")
def cached():
    learner = CQCLearner(model_final="linear", cv=2, random_state=0, n_jobs=1)
    return learner.fit(DATA.Y, DATA.T, X=DATA.X, cache_values=True)


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for module in names.modules():
        for item in vars(importlib.import_module(module)).values():
            if inspect.isclass(item) and item.__module__ == module and ".frozen" not in module:
                homes[names.name_of(item)].append(item)
    assert len(homes) > 100
    assert {name: found for name, found in homes.items() if len(set(found)) > 1} == {}
    assert all(names.find(name) is found[0] for name, found in homes.items())
    assert not set(names.RENAMED) & set(homes)
    assert all(names.find(old) for old in names.RENAMED)


def test_a_fit_opens_after_a_class_is_moved_and_renamed(cached, tmp_path):
    package = shutil.copytree(Path(econml_cqc.__file__).parent, tmp_path / "econml_cqc")
    (package / "_elsewhere").mkdir()
    (package / "_elsewhere" / "__init__.py").touch()
    (package / "_inputs" / "schema.py").rename(package / "_elsewhere" / "form.py")
    for path in [*package.glob("_inputs/*.py"), package / "_elsewhere" / "form.py"]:
        old = path.read_text(encoding="utf-8")
        new = old.replace("_inputs.schema", "_elsewhere.form")
        if path.name == "form.py":
            new = new.replace("class Schema", "class Moved") + "\nSchema = Moved\n"
        path.write_text(new, encoding="utf-8")
    with open(package / "_stored" / "names.py", "a") as file:
        file.write("RENAMED['Schema'] = 'Moved'\n")
    (tmp_path / "fit").write_bytes(pickle.dumps(cached))
    code = (
        "import pickle; fit = pickle.load(open('fit', 'rb'));"
        "print(type(fit._fitted.schema), fit.arms_, fit.ate_[0])"
    )
    shown = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert shown.strip() == f"<class 'econml_cqc._elsewhere.form.Moved'> (0, 1) {cached.ate_[0]}"


def test_a_class_from_a_later_release_is_named(cached):
    stored = pickle.dumps(cached).replace(b"Schema", b"Future")
    with pytest.raises(ValueError, match="nothing named Future.*upgrade econml-cqc"):
        pickle.loads(stored)


def test_a_field_from_a_later_release_is_refused(cached):
    stored = pickle.dumps(cached).replace(b'"theta"', b'"gamma"')
    with pytest.raises(ValueError, match="Curve has no field named gamma.*upgrade econml-cqc"):
        pickle.loads(stored)


def test_a_renamed_field_is_read_under_its_new_name(cached, monkeypatch):
    stored = pickle.dumps(cached).replace(b'"theta"', b'"gamma"')
    monkeypatch.setitem(upgrades.RENAMED_FIELDS, "Curve", {"gamma": "theta"})
    np.testing.assert_array_equal(pickle.loads(stored).effect(X), cached.effect(X))


def test_a_field_that_a_fit_lacks_gets_its_default():
    learner = CQCLearner()
    learner.schema = Schema("Y", "T", (0, 1), None, None)
    del vars(learner.schema)["extras"], vars(learner.schema)["weight_unit"]
    schema = pickle.loads(pickle.dumps(learner)).schema
    assert (schema.extras, schema.weight_unit) == ({}, 1.0)


def test_a_fit_is_plain_records_with_arrays_beside_them(cached):
    contents = cached.__reduce__()[2]
    nodes = json.loads(contents["records"])
    (schema,) = (node["fields"] for node in nodes if node.get("record") == "Schema")
    assert nodes[schema["arms"][0]] == {"tuple": [0, 1]}
    libraries = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            libraries.add(module.partition(".")[0])
            return super().find_class(module, name)

        def persistent_load(self, key):
            assert isinstance(key, int)

    assert len(Watching(io.BytesIO(contents["beside"])).load()) > 10
    assert libraries == {"numpy"}


def test_sharing_and_cycles_survive():
    known, notes = KnownPropensity(abs), [float("inf"), 2**70, "\ud800", b"bytes", np.float32(1)]
    learner = CQCLearner(model_propensity=make_pipeline(known))
    learner.notes = notes, notes, {Product((0, 1)): known}, {frozenset({1})}, (loop := [])
    loop += [loop, learner, partial(print, learner)]
    back = pickle.loads(pickle.dumps(learner))
    first, second, keyed, sets, loop = back.notes
    assert (first, sets, type(first[-1])) == (notes, {frozenset({1})}, np.float32)
    assert first is second
    assert keyed[Product((0, 1))] is back.model_propensity[0]
    assert loop[0] is loop
    assert loop[1] is loop[2].args[0] is back


BROKEN_STATE = "class Tree:\n    def __setstate__(self, state): state['depth']"


@pytest.mark.parametrize(
    ("later", "installed"),
    [
        ("__version__ = '2.0'", "2.0 is installed"),
        (f"__version__ = '2.0'\n{BROKEN_STATE}", "2.0 is installed"),
        (None, "it is not installed"),
    ],
)
def test_a_library_that_cannot_load_is_named(later, installed, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    source = tmp_path / "orchard.py"
    source.write_text("__version__ = '1.4'\nclass Tree:\n    def __init__(self): self.leaves = 3")
    stored = pickle.dumps(CQCLearner(model_propensity=importlib.import_module("orchard").Tree()))
    assert pickle.loads(stored).model_propensity.leaves == 3
    del sys.modules["orchard"]
    source.unlink() if later is None else source.write_text(later)
    importlib.invalidate_caches()
    with pytest.raises(ValueError, match=f"orchard 1.4, but {installed}.*orchard==1.4"):
        pickle.loads(stored)
    sys.modules.pop("orchard", None)


def test_copies(cached):
    shallow, deep = copy.copy(cached), copy.deepcopy(cached)
    assert shallow is not cached
    assert shallow.diagnostics_ is cached.diagnostics_
    assert not np.shares_memory(deep.nuisances_.propensity, cached.nuisances_.propensity)
    np.testing.assert_array_equal(deep.effect(X), cached.effect(X))
    assert clone(cached).get_params() == cached.get_params()


def test_large_arrays_are_neither_copied_nor_stored_twice(cached, tmp_path):
    heavy = copy.copy(cached)
    heavy.notes = np.ones(4_000_000)
    tracemalloc.start()
    buffers = []
    stored = pickle.dumps([heavy, copy.copy(heavy)], 5, buffer_callback=buffers.append)
    first, second = pickle.loads(stored, buffers=buffers)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < heavy.notes.nbytes / 4
    assert first.notes is second.notes
    joblib.dump(cached, tmp_path / "fit")
    mapped = joblib.load(tmp_path / "fit", mmap_mode="r")
    assert isinstance(mapped.nuisances_.propensity, np.memmap)
    np.testing.assert_array_equal(mapped.effect(X), cached.effect(X))


def test_what_a_learner_returns_names_no_module(cached):
    kept = cached.at(y0=1), cached.summary(), cached.diagnostics_, cached.dowhy
    stored = pickle.dumps(kept)
    assert b"econml_cqc." not in stored
    view, summary, *_ = pickle.loads(stored)
    np.testing.assert_array_equal(view.effect(X), cached.effect(X, y0=1))
    assert str(summary) == str(cached.summary())


def test_workers_get_lambdas_and_local_subclasses():
    class Labelled(CQCLearner):
        def __getstate__(self):
            return {**super().__getstate__(), "label": "sent"}

    line = FeatureMap(lambda y0, X: np.column_stack([np.ones_like(y0), y0]))
    learner = Labelled(model_final=line, cv=2, random_state=0, n_jobs=1)
    learner.fit(DATA.Y, DATA.T, X=DATA.X)
    learner.itself, learner.library, learner.ask = learner, np, lambda: learner.effect(X)
    work = joblib.delayed(lambda sent: (sent, sent.ask()))
    ((back, effect),) = joblib.Parallel(n_jobs=2)([work(learner)])
    assert (type(back), back.label) == (Labelled, "sent")
    assert back.itself is back
    np.testing.assert_array_equal([effect, back.effect(X)], [learner.effect(X)] * 2)
