# Each target does its own set-up, in .venv, and needs only Python 3.11 or later.
PYTHON ?= python3
BIN = .venv/bin
LOWEST ?= .venv-lowest

.PHONY: demo test test-lowest lint bench

demo: .venv/installed
	$(BIN)/plantwatch demo

test: .venv/installed-test .venv/sparkplug
	$(BIN)/pytest -n auto --dist loadfile

# The same tests, with each dependency at the lowest version that pyproject.toml allows.
test-lowest: $(LOWEST)/installed
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(LOWEST)/bin/pytest $(or $(TESTS),-n auto --dist loadfile)

$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python tests/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check -c $(LOWEST)/constraints.txt -e '.[test]'
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check --no-deps pysparkplug==0.6.1
	touch $@

lint: .venv/installed-lint .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/lint-imports

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.[$*]'
	touch $@

# Another project's Sparkplug encoder, to test our decoder against. Its pin on paho-mqtt is too old.
.venv/sparkplug: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps pysparkplug==0.6.1
	touch $@
