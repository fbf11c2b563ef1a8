PYTHON ?= python3
SEEDS ?= 10000
BIN := .venv/bin
WHEEL := .venv/wheel
LOWEST := .venv/lowest
NEWEST := .venv/newest
NEWEST_DJANGO := 6.1.4
SITE := -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
# Slow, and about our own tools or other people's servers rather than our dependencies.
NOT_ON_LOWEST := api/blocking simulation upgrading/test_surface.py upgrading/test_programs_of_releases.py \
	benchmarks chaos/test_fault_run.py project/test_packaging.py
# The folders whose code leans on asyncio, threads, typing or a framework, and so on Python's version.
VERSION_MATTERS := api app cli django engine orm processor server sqlalchemy
ON_NEWEST ?= tests

# The tests start hundreds of Pythons, and without bytecode each would compile the checkout again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-fast test-lowest test-newest lint docs services services-down simulate chaos bench

demo: .venv/installed
	$(BIN)/sequencer demo

# The tests run on the package as users get it. test-fast runs them on the checkout.
test: lint
	rm -rf $(WHEEL)
	$(BIN)/pip install -q --no-deps --no-build-isolation --target $(WHEEL) .
	cp tests/on_the_wheel/sitecustomize.py $(WHEEL)
	PYTHONPATH="$(CURDIR)/$(WHEEL)" $(BIN)/python -m testbed run -- $(BIN)/pytest -n 2
	$(MAKE) test-lowest
	$(MAKE) test-newest ON_NEWEST="$(VERSION_MATTERS:%=tests/%)"

test-fast: lint
	$(BIN)/pytest -n 2 -m "not servers"

test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python -m pytest -n 2 -m "not servers" $(NOT_ON_LOWEST:%=--ignore=tests/%)
	$(BIN)/python -m testbed run --only redis -- $(LOWEST)/bin/python -m pytest -n 2 -k redis \
		tests/storage_adapters/test_redis*.py tests/storage_adapters/test_store_contract.py

test-newest: .venv/installed-dev
	@set -e; python=$$(.ci/newest-python $(BIN)/python); \
	if [ -z "$$python" ]; then echo "No Python here is newer than that of .venv."; exit; fi; \
	[ "$$($$python -V)" = "$$($(NEWEST)/bin/python -V 2>&1)" ] || rm -rf $(NEWEST); \
	$(MAKE) $(NEWEST)/installed PYTHON="$$python"; \
	$(NEWEST)/bin/python -m pytest -n 2 -m "not servers" $(ON_NEWEST)

lint: docs .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/mkdocs build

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

# Only the package's dependencies are installed. The test tools are found in .venv, after them.
$(LOWEST)/installed: constraints-lowest.txt .venv/installed-dev
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install -q -c constraints-lowest.txt -e '.[django,postgres,s3,serve,sqlalchemy,xlsx]'
	$(BIN)/python $(SITE) > "$$($(LOWEST)/bin/python $(SITE))/tools.pth"
	@touch $@

# The pinned uWSGI is the last that can run without threads, and has no wheel for newer Pythons.
# The newest Django needs a newer Python, and so is tested here.
$(NEWEST)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv --clear $(NEWEST)
	{ grep -v -e '^pyuwsgi' -e '^Django=' constraints.txt; echo 'Django==$(NEWEST_DJANGO)'; } \
		> $(NEWEST)/constraints.txt
	$(NEWEST)/bin/pip install -q -c $(NEWEST)/constraints.txt -e '.[dev]'
	@touch $@
