PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint requirements-dev.txt

.PHONY: demo test lint docs benchmarks

demo: $(VENV)/.package
	@$(BIN)/torchcredo demo

test: $(VENV)/.tools
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.tools
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

# OPTIONS=--quick only shows that each one runs.
benchmarks: $(VENV)/.tools
	$(BIN)/python -m benchmarks.speed $(OPTIONS)
	$(BIN)/python -m benchmarks.decision_focused $(OPTIONS)
	$(BIN)/python -m benchmarks.paper $(OPTIONS)
	$(BIN)/python -m benchmarks.planning $(OPTIONS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# torch goes first, so that no other package chooses its build.
$(VENV)/.package: pyproject.toml requirements-dev.txt | $(BIN)/python
	$(INSTALL) $(shell grep "^torch==" requirements-dev.txt)
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.tools: $(VENV)/.package
	$(INSTALL) --requirement requirements-dev.txt
	@touch $@
