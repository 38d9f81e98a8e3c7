# Each target works alone: it makes a virtual environment with what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST_ARGS ?= -n auto
# The tests already have a process on each core.
test notebooks: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test test-slow notebooks lint

demo: $(VENV)/.base
	$(BIN)/countshrink demo --out demo.csv

test: $(VENV)/.test
	$(BIN)/pytest $(PYTEST_ARGS)

test-slow: $(VENV)/.test
	$(BIN)/pytest -m slow -s

notebooks: $(VENV)/.test
	$(BIN)/pytest $(PYTEST_ARGS) -m notebooks

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python docs/build_api.py --check

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@ $(VENV)/.base
