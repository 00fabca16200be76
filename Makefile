# Each target sets up what it needs in .venv. Python 3.11 or later must be on the path.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PARALLEL ?= -n auto --maxprocesses 4 --dist loadscope

.PHONY: example test test-types test-newest test-floors test-slow lint notebooks docs benchmark

example: $(VENV)/has-jaxloc
	$(BIN)/jaxloc example

test: test-types
	$(BIN)/pytest $(PARALLEL) -m 'not typed and not slow and not notebook'

# A run of its own, because checking every call slows tracing.
CHECKED := jaxloc.numerics,jaxloc.solvers,jaxloc.earth,jaxloc.location
test-types: $(VENV)/has-test
	$(BIN)/pytest $(PARALLEL) -m typed -o 'pythonpath=. .ci' \
		--jaxtyping-packages=$(CHECKED),typechecker.check

# XLA aborts on a flag that it does not know, so the newest gets none.
test-newest: export XLA_FLAGS :=
test-newest: $(VENV)/has-uv
	$(call test-quick,newest,"$$($(BIN)/python .ci/find_python.py newest)")

test-floors: $(VENV)/has-uv
	$(BIN)/uv pip compile --quiet --python "$(OLDEST)" --resolution lowest-direct --extra cluster \
		pyproject.toml > $(VENV)/floors.txt
	$(call test-quick,floors,"$(OLDEST)",--constraints $(VENV)/floors.txt)

OLDEST = $$($(BIN)/python .ci/find_python.py oldest)

# The arguments are a name for the environment, its Python, and options for installing.
define test-quick
	$(BIN)/uv venv --quiet --clear --python $(2) $(VENV)/$(1)
	$(BIN)/uv pip install --quiet --python $(VENV)/$(1) $(3) --editable '.[test]'
	$(VENV)/$(1)/bin/python -c 'import jax, sys; print("Python", sys.version, "JAX", jax.__version__)'
	$(VENV)/$(1)/bin/pytest $(PARALLEL) -m 'quick and not slow' -o cache_dir=$(VENV)/$(1)/cache
endef

test-slow: $(VENV)/has-test
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow

notebooks: $(VENV)/has-test
	$(BIN)/pytest -n auto --maxprocesses 4 -m notebook tests/test_notebooks.py

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build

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

$(VENV)/has-uv: | $(BIN)/pip
	$(BIN)/pip install --quiet uv
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
