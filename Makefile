PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile
# Many tests start the command, which would otherwise compile its modules each time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test lint wheel-check

demo: .venv/installed
	$(BIN)/tilereg demo -o demo

# The numerical code and most readers, in under a minute.
quick: .venv/installed-test
	$(PYTEST) tests/features tests/geometry tests/matching tests/models tests/io \
	    --ignore tests/matching/test_alignment.py --ignore tests/io/raster --ignore tests/io/test_remote.py

test: .venv/installed-test
	$(PYTEST)

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Installs a built wheel outside the checkout, with none of the extras, and runs the demo there.
wheel-check: | $(BIN)/python
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir "$$away" .; \
	$(BIN)/python -m venv "$$away/venv"; cd "$$away"; \
	venv/bin/pip install --quiet --no-compile tilereg-*.whl; \
	venv/bin/tilereg demo; test -s demo/report.html

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
