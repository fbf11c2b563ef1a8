PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-fast lint services services-down

demo: .venv/installed
	$(BIN)/sequencer demo

test: lint
	$(BIN)/python -m testbed run -- $(BIN)/pytest -n 2

test-fast: lint
	$(BIN)/pytest -n 2 -m "not servers"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

services: .venv/installed-dev
	$(BIN)/python -m testbed up

services-down: .venv/installed-dev
	$(BIN)/python -m testbed down

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or newer is needed: make PYTHON=python3.11"; exit 2; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	@touch $@ .venv/installed
