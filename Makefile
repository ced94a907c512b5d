# Each target sets up what it needs in .venv. It takes only Python 3.11 or later, and PyPI.
PYTHON ?= python3
BIN := .venv/bin
# Modules are compiled when first used, not when installed, and must then stay compiled.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench clean

demo: .venv/.has-demo
	$(BIN)/bgp-dask demo

test: .venv/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv build dist

$(BIN)/pip:
	$(PYTHON) -m venv .venv

included_in_test := demo
included_in_lint := demo test

.venv/.has-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[$*]"
	touch $@ $(addprefix .venv/.has-,$(included_in_$*))
