PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# Tools are installed uncompiled, which is quicker only if Python keeps what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-slowest test-core lint benchmark results pretrained

demo: $(VENV)/.installed
	$(BIN)/hmvp demo

test: $(VENV)/.installed-test
	$(PYTEST) -m "not (slow or slowest)"

test-slow: $(VENV)/.installed-test
	$(PYTEST) -m slow

test-slowest: $(VENV)/.installed-test
	$(PYTEST) -m slowest

test-core: $(VENV)/.installed-core-test
	$(PYTEST) -m core --optimised $$(grep -l mark.core tests/test_*.py)

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/private_names.py

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python benchmarks/speed.py

results: $(VENV)/.installed
	$(BIN)/python benchmarks/results.py

pretrained: $(VENV)/.installed
	$(BIN)/python training/pretrain.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
