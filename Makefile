PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test lint benchmark bytecode

demo: $(VENV)/.installed bytecode
	@head -n 1 models/maintenance.mdsl
	$(BIN)/mdsl solve models/maintenance.mdsl
	$(BIN)/mdsl simulate models/maintenance.mdsl

test: $(VENV)/.installed-dev bytecode
	$(BIN)/pytest -q -n auto --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ARGS are those of `python -m benchmarks`, such as ARGS="--clubs path/to/clubs staged".
benchmark: $(VENV)/.installed-dev bytecode
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed

# pip compiles what it installs, but not an editable checkout, and compiling takes longer than a small solve.
bytecode: | $(BIN)/python
	@$(BIN)/python -m compileall -q mdsl
