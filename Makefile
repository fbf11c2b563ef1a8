PYTHON ?= python3
SEEDS ?= 10000
BIN := .venv/bin
WHEEL := .venv/wheel

.PHONY: demo test test-fast lint services services-down simulate chaos bench

demo: .venv/installed
	$(BIN)/sequencer demo

# The tests run on the package as users get it. test-fast runs them on the checkout.
test: lint
	rm -rf $(WHEEL)
	$(BIN)/pip install -q --no-deps --no-build-isolation --target $(WHEEL) .
	cp tests/on_the_wheel/sitecustomize.py $(WHEEL)
	PYTHONPATH="$(CURDIR)/$(WHEEL)" $(BIN)/python -m testbed run -- $(BIN)/pytest -n 2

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

simulate: .venv/installed
	$(BIN)/python -m simulation --seeds $(SEEDS) --jobs $$(getconf _NPROCESSORS_ONLN)

chaos: .venv/installed-dev
	$(BIN)/python -m chaos $(ARGS)

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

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
