PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# One thread a worker, or the workers' thread pools fight for the cores.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: example test studies lint docs

example: $(VENV)/.examples
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.test
	$(PYTEST)

# The Monte Carlo tests and other long runs. Run them after any change to an estimate or an interval.
studies: $(VENV)/.test
	$(PYTEST) -m study

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.test
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.test: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@# lifelines works with the latest pandas, but its requirements would hold that back.
	[ $* != test ] || $(BIN)/python -m pip install --quiet --no-deps "lifelines>=0.30"
	touch $@
