# Each target sets up what it needs in .venv. Python 3.11 or later must be on the path.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: example test test-slow lint notebooks benchmark

example: $(VENV)/has-jaxloc
	$(BIN)/jaxloc example

test: $(VENV)/has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadscope

test-slow: $(VENV)/has-test
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow

notebooks: $(VENV)/has-test
	$(BIN)/pytest -n auto --maxprocesses 4 -m notebook tests/test_notebooks.py

benchmark: $(VENV)/has-test
	$(BIN)/python -m benchmarks

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-jaxloc: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
