# Each target sets up what it needs in .venv. It takes only Python 3.11 or later, and PyPI.
PYTHON ?= python3
BIN := .venv/bin
# One more process than cores, as many tests wait for a cluster or a server.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 3 --dist worksteal
# Modules are compiled when first used, not when installed, and must then stay compiled.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs lowest bench clean

demo: .venv/.has-demo
	$(BIN)/bgp-dask demo

test: .venv/.has-test
	$(PYTEST) $(ARGS)

# The long calibrations too, of which `make test` runs only the first few seeds.
test-all: .venv/.has-test
	$(PYTEST) -m "" $(ARGS)

lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A broken link is a warning, and so an error. The tests run the examples.
docs: .venv/.has-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

# Each "name>=version" of pyproject.toml, at that version, in an environment of its own.
lowest: .venv-lowest/.installed
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-lowest/numba .venv-lowest/bin/python tests/smoke.py

.venv-lowest/.installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	grep -v '^requires' $< | grep -oE '"[a-z][][a-z0-9_-]*>=[0-9.]+' \
		| sed -E 's/"//; s/\[.*\]//; s/>=/==/' > .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install --quiet --no-compile --only-binary :all: \
		--constraint .venv-lowest/lowest.txt --editable ".[tables]"
	touch $@

bench: .venv/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv .venv-lowest build dist

$(BIN)/pip:
	$(PYTHON) -m venv .venv

included_in_test := demo
included_in_lint := demo docs test

.venv/.has-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[$*]"
	touch $@ $(addprefix .venv/.has-,$(included_in_$*))
