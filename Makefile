# Every target sets up what it needs in .venv, with the versions of constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint docs

demo: .venv/base-installed
	$(BIN)/tvbo run beam-fixed --at b0=0.22 h0=0.06 --seed 0 --plot beam.png --target 1e-4
	$(BIN)/tvbo run beam-fixed --seed 0

test: .venv/dev-installed
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/dev-installed
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

# torch comes first and by exact version, so that pip takes a CPU build where one is on offer.
.venv/base-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) $$(grep '^torch==' constraints.txt)
	$(INSTALL) --editable .
	touch $@

.venv/dev-installed: .venv/base-installed
	$(INSTALL) --editable '.[dev]'
	touch $@
