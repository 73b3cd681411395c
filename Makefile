# `make demo` and `make test` set up all that they need, in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint stubs extras benchmark

demo: .venv/.installed
	@PATH="$(CURDIR)/$(BIN):$$PATH" booktape demo
	@echo "To run booktape from here: . $(BIN)/activate"

test: .venv/.dev
	$(BIN)/python -m pytest --numprocesses 4 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# After a change to an event's fields.
stubs: .venv/.dev
	$(BIN)/python tests/recorder/tape/test_row_events.py

# The backtesters and Dask. Without them, their tests skip and say so.
extras: .venv/.extras

benchmark: .venv/.dev .venv/.extras
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "booktape needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/.installed

.venv/.extras: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[hftbacktest,nautilus,dask]'
	@touch $@
