# Each target sets up the environment that it needs. Only Python 3.11+ and make are required.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
# Enough to call on every dependency.
OLDEST_TESTS = tests/test_released.py tests/io tests/data tests/fit/parameters tests/model/emissions \
	tests/model/test_chains.py tests/paper/test_discrete.py tests/plot

.PHONY: demo test test-slow test-oldest lint docs bench

demo: $(VENV)/.examples
	$(BIN)/ctsmc demo

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(ARGS)

test-oldest: $(VENV)-oldest/.installed
	$(VENV)-oldest/bin/python -m pytest -m "not slow" $(or $(ARGS),$(OLDEST_TESTS))

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --cache-dir .cache/imports
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir .cache/docs docs site

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

$(VENV)-oldest/.installed: pyproject.toml .ci/oldest.py
	$(PYTHON) -m venv --clear $(@D)
	$(PYTHON) .ci/oldest.py > $(@D)/floors.txt
	$(@D)/bin/python -m pip install --quiet --no-compile --disable-pip-version-check \
		--requirement $(@D)/floors.txt --editable . hypothesis openpyxl polars pytest
	touch $@
