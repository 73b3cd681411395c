# `make demo` and `make test` set up all that they need, in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := pip install --quiet --disable-pip-version-check
# Unlike --constraint, these also pin the Cython that builds the kernel. Newer pips need the second.
pinned = PIP_CONSTRAINT=$(1) PIP_BUILD_CONSTRAINT=$(1)
INSTALL := $(call pinned,constraints.txt) $(BIN)/python -m $(PIP_INSTALL)
INSTALL_LOWEST := $(call pinned,.venv-lowest/constraints.txt) .venv-lowest/bin/python -m $(PIP_INSTALL)
KERNEL := hatch_build.py $(shell find book storage recorder -name '*.pyx' -o -name '*.pxd')

.PHONY: demo test test-install test-lowest test-systemd lint lint-explorer stubs extras benchmark

demo: .venv/.installed
	@PATH="$(CURDIR)/$(BIN):$$PATH" booktape demo
	@$(BIN)/booktape --version
	@echo "To run booktape from here: . $(BIN)/activate"

# Where PYTHONDONTWRITEBYTECODE is set, each process that a test starts would compile booktape anew.
test: .venv/.dev
	@$(BIN)/booktape --version
	@$(BIN)/python -m compileall -q book storage recorder tests/support
	$(BIN)/python -m pytest --numprocesses 4 --dist loadfile --ignore tests/test_install.py

# Real builds and installs, with a C compiler and without.
test-install: .venv/.dev
	$(BIN)/python -m pytest --numprocesses 2 tests/test_install.py

# Between them, these use every dependency and every compiled module.
LOWEST_TESTS := tests/book/test_kernel.py $(addprefix tests/storage/, \
	reading/test_dictionary_pages.py reading/test_level_index.py writing/test_unpacking.py)
LOWEST_TESTS += $(addprefix tests/recorder/, \
	live/test_access.py live/test_transport.py imports/test_import.py tape/test_tables.py \
	exports/test_tables.py web/test_serve.py daemon/test_health_port.py \
	cli/test_terminal.py cli/test_reading_commands.py)

# On the lowest versions that pyproject.toml allows. An editable install would replace the kernel that .venv uses.
test-lowest: .venv-lowest/.created
	$(INSTALL_LOWEST) '.[test]'
	.venv-lowest/bin/python -m pytest --numprocesses 2 --dist loadfile $(LOWEST_TESTS)

# The shipped units under a real systemd, in a container. It needs root, and no .venv.
test-systemd:
	PYTHON=$(PYTHON) .ci/test-systemd

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The explorer's JavaScript. Only this needs Node.
lint-explorer: node_modules/.installed
	node_modules/.bin/tsc
	node_modules/.bin/biome check --error-on-warnings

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

.venv/.installed: pyproject.toml constraints.txt $(KERNEL) | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt $(KERNEL) | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/.installed

.venv/.extras: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[hftbacktest,nautilus,dask]'
	@touch $@

node_modules/.installed: package.json
	npm install --silent --no-package-lock --no-audit --no-fund
	@touch $@

.venv-lowest/.created: pyproject.toml constraints.txt .ci/lowest-versions | $(BIN)/python
	$(BIN)/python -m venv --clear .venv-lowest
	$(BIN)/python .ci/lowest-versions >.venv-lowest/constraints.txt
	@touch $@
